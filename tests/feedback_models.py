"""Models that read their past, written as a user would, and their exact answers."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.reference import textbook_kalman


class Echo(jf.Model):
    """An AR(1) state that is pushed by the last observation, seen with an autoregression of any order."""

    phi: float = jf.param(jf.interval(-1, 1), default=0.6)
    push: float = jf.param(default=0.2)
    weights: jnp.ndarray = jf.param(default=(0.4, -0.3))
    condition: bool = eqx.field(static=True, default=True)

    @property
    def reads(self):
        return jf.Reads(past=len(self.weights), condition=self.condition)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x + jnp.where(u.known[0], self.push * u.past[0], 0.0), 0.6)

    def observation(self, x, u):
        return dist.Normal(x + self.weights @ jnp.where(u.known, u.past, 0.0), 0.9)

    def exact(self, y):
        order = len(self.weights)
        lags = np.column_stack([np.r_[np.full(k, np.nan), y[:-k]] for k in range(1, order + 1)])
        y = np.where(np.isnan(lags).any(axis=1) & self.condition, np.nan, y)
        lags = np.nan_to_num(lags)
        shifts = self.push * lags[:, 0], lags @ np.asarray(self.weights)
        found = textbook_kalman(y, 0.0, 1.0, self.phi, 0.36, 1.0, 0.81, *shifts)
        return found._replace(mean=found.mean[:, 0], variance=found.variance[:, 0])

    def joint(self, length):
        """The covariance of all states and then all observations, whose means are zero."""
        effects = np.zeros((2 * length, 2 * length))
        effects[:length, :length] = self.phi * np.eye(length, k=-1)
        effects[:length, length:] = self.push * np.eye(length, k=-1)
        effects[length:, :length] = np.eye(length)
        effects[length:, length:] = sum(
            w * np.eye(length, k=-1 - k) for k, w in enumerate(self.weights.tolist())
        )
        root = np.linalg.inv(np.eye(2 * length) - effects) * np.r_[1.0, [0.6] * (length - 1), [0.9] * length]
        return root @ root.T

    def ahead(self, y, horizon):
        """The mean and the covariance of the next states and then observations, without `condition`."""
        length = len(y) + horizon
        joint, seen = self.joint(length), length + np.arange(len(y))
        later = np.r_[len(y) : length, length + len(y) : 2 * length]
        gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[np.ix_(seen, later)]).T
        return gain @ y, joint[np.ix_(later, later)] - gain @ joint[np.ix_(seen, later)]


def echo_series(length):
    return np.random.default_rng(0).multivariate_normal(np.zeros(2 * length), Echo().joint(length))[length:]
