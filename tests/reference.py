"""Independent answers in NumPy, and the small models that many tests share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist


class Exact(NamedTuple):
    log_likelihood: float
    increments: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def textbook_kalman(y, mean, cov, a, q, c, r, state_shift=None, observation_shift=None):
    """The Kalman filter with explicit inverses. The shifts have a row for each time."""
    y = np.asarray(y, float).reshape(len(y), -1)
    mean, (cov, a, q, c, r) = np.atleast_1d(mean), map(np.atleast_2d, (cov, a, q, c, r))
    rows = []
    for t, row in enumerate(y):
        if t:
            mean, cov = a @ mean + (0 if state_shift is None else state_shift[t]), a @ cov @ a.T + q
        seen, increment = ~np.isnan(row), 0.0
        if seen.any():
            error = (row - c @ mean - (0 if observation_shift is None else observation_shift[t]))[seen]
            spread = (c @ cov @ c.T + r)[np.ix_(seen, seen)]
            increment = stats.multivariate_normal.logpdf(error, cov=spread)
            gain = cov @ c[seen].T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ error, cov - gain @ c[seen] @ cov
        rows.append((increment, mean, np.diag(cov)))
    increments, means, variances = map(np.array, zip(*rows, strict=True))
    return Exact(increments.sum(), increments, means, variances)


def fine_grid(y, nodes, initial, transition, observation):
    """The filter on one fixed grid, from densities initial(x), transition(new, old), observation(y, x)."""
    step = nodes[1] - nodes[0]
    kernel, mass, rows = transition(nodes[:, None], nodes[None, :]) * step, initial(nodes) * step, []
    for t, value in enumerate(y):
        mass = (kernel @ mass if t else mass) * (1 if np.isnan(value) else observation(value, nodes))
        increment, mass = np.log(mass.sum()), mass / mass.sum()
        rows.append((increment, mass @ nodes, mass @ (nodes - mass @ nodes) ** 2))
    increments, means, variances = map(np.array, zip(*rows, strict=True))
    return Exact(increments.sum(), increments, means, variances)


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def assert_mean_close(draws, exact, slack=0.0):
    """The mean is within `slack` plus a Monte Carlo bound that chance exceeds once in 100,000 runs."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    bound = -special.stdtrit(len(draws) - 1, 5e-6 / error.size) * error + slack
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - exact), bound + 1e-300)


def central_score(function, model, step=1e-5):
    """The gradient of `function(model)` in the scalar parameters, by central differences."""
    return np.array(
        [
            (
                function(model.replace(**{name: value + step}))
                - function(model.replace(**{name: value - step}))
            )
            / (2 * step)
            for name, value in model.params.items()
        ]
    )


class NoisyAR(jf.Model):
    """An AR(1) about `centre` seen through noise. Inputs, if any, push the state and the observation."""

    phi: float = jf.param(jf.interval(-1, 1), default=0.8)
    sigma: float = jf.param(jf.positive, default=0.6)
    noise: float = jf.param(jf.positive, default=0.9)
    centre: float = 0.0

    def initial(self):
        return dist.Normal(self.centre, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, u):
        push = 0.0 if u is None else u["state"]
        return dist.Normal(self.centre + self.phi * (x - self.centre) + push, self.sigma)

    def observation(self, x, u):
        return dist.Normal(x + (0.0 if u is None else u["observation"]), self.noise)

    def exact(self, y, inputs=None):
        inputs = inputs or {"state": np.zeros(len(y)), "observation": np.zeros(len(y))}
        phi, q = float(self.phi), float(self.sigma) ** 2
        found = textbook_kalman(
            np.asarray(y) - self.centre, 0.0, q / (1 - phi**2), phi, q, 1.0, float(self.noise) ** 2,
            inputs["state"], inputs["observation"],
        )  # fmt: skip
        return found._replace(mean=found.mean[:, 0] + self.centre, variance=found.variance[:, 0])

    def draw(self, length, seed=0):
        """A series with no inputs, drawn in NumPy."""
        shocks, errors = np.random.default_rng(seed).standard_normal((2, length))
        x = [shocks[0] * self.sigma / np.sqrt(1 - self.phi**2)]
        for shock in shocks[1:]:
            x.append(self.phi * x[-1] + self.sigma * shock)
        return self.centre + np.array(x) + self.noise * errors


def two_gauges(state_size):
    """A linear Gaussian model with two correlated observations, and its arguments to `textbook_kalman`."""
    r = np.array([[1.0, 0.4], [0.4, 1.5]])
    if state_size == 1:
        a, q, c, mean, cov = 0.7, 0.5, np.array([1.0, -0.5]), 0.5, 1.0
    else:
        a, q = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[0.5, 0.1], [0.1, 0.3]])
        c, mean, cov = np.array([[1.0, 0.3], [-0.5, 1.0]]), np.array([0.5, -0.5]), np.eye(2)
    return jf.models.LinearGaussian(a, q, c, r, mean, cov), (mean, cov, a, q, c.reshape(2, -1), r)
