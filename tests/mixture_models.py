"""Conditionally Gaussian models small enough to solve by summing over every path of the latent variables."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian, LatentMarkov


class Switching(LatentMarkov):
    """An AR(1) in noise. A two-state chain shifts the next state and widens the noise."""

    stay: float = jf.param(jf.interval(0, 1), default=0.8)
    shift: float = jf.param(default=1.5)
    noise: float = jf.param(jf.positive, default=0.5)

    def linear_initial(self):
        return dist.Normal(0.0, 1.0)

    def latent_initial(self):
        return dist.Bernoulli(probs=0.3)

    def latent_transition(self, z, u):
        return dist.Bernoulli(probs=jnp.where(z == 1, self.stay, 1 - self.stay))

    def transition_given(self, x, z, u):
        return dist.Normal(0.7 * x + self.shift * z, 0.4)

    def observation_given(self, x, z, u):
        return dist.Normal(x, self.noise * (1 + z))

    def exact(self, y):
        """The log-likelihood, and the mean and variance of (x, z) at each time given all of `y`."""
        length, seen = len(y), ~np.isnan(y)
        lags = np.subtract.outer(np.arange(length), np.arange(length))
        response = np.tril(0.7 ** np.abs(lags))
        prior = response @ np.diag([1.0] + [0.16] * (length - 1)) @ response.T
        logs, means, variances = [], [], []
        for z in map(np.array, itertools.product([0, 1], repeat=length)):
            chain = (
                np.log(0.3 if z[0] else 0.7) + np.log(np.where(np.diff(z), 1 - self.stay, self.stay)).sum()
            )
            mean = response @ np.append(0, self.shift * z[:-1])
            spread = (prior + np.diag((self.noise * (1 + z)) ** 2))[np.ix_(seen, seen)]
            gain = prior[:, seen] @ np.linalg.inv(spread)
            logs.append(chain + stats.multivariate_normal.logpdf(y[seen], mean[seen], spread))
            means.append(np.column_stack([mean + gain @ (y - mean)[seen], z]))
            variances.append(np.column_stack([np.diag(prior - gain @ prior[seen]), 0 * z]))
        weights = special.softmax(logs)
        mean = np.tensordot(weights, means, 1)
        return special.logsumexp(logs), mean, np.tensordot(weights, variances + (means - mean) ** 2, 1)


class SkewedShocks(ConditionallyGaussian):
    """Asymmetric Laplace shocks, whose mixing moves a mean and a variance, seen through Laplace noise."""

    skew: float = jf.param(default=0.3)
    noise: float = jf.param(jf.positive, default=0.7)

    def rates(self):
        root = (self.skew**2 + 2 * 0.25) ** 0.5
        return (root - self.skew) / 0.25, (root + self.skew) / 0.25

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        up, down = self.rates()
        return _TwoSidedExponential(0.6 * x, up, down)

    def observation(self, x, u):
        return dist.Laplace(x, self.noise)

    def mixing(self, u):
        return {"state": dist.Exponential(1.0), "noise": dist.Exponential(0.5)}

    def transition_given(self, x, z, u):
        return dist.Normal(0.6 * x + self.skew * z["state"], 0.5 * jnp.sqrt(z["state"]))

    def observation_given(self, x, z, u):
        return dist.Normal(x, self.noise * jnp.sqrt(z["noise"]))

    def exact(self, y):
        """The log-likelihood and the smoothed moments, from the densities on a fine grid."""
        nodes, step = np.linspace(-12, 12, 2401, retstep=True)
        (up, down), shocks = self.rates(), nodes[:, None] - 0.6 * nodes[None, :]
        kernel = np.exp(np.where(shocks > 0, -up * shocks, down * shocks)) * up * down / (up + down) * step
        seen = [1.0 if np.isnan(value) else stats.laplace.pdf(value, nodes, self.noise) for value in y]
        forward, backward = [stats.norm.pdf(nodes) * step * seen[0]], [np.ones(len(nodes))]
        for t in range(1, len(y)):
            forward.append(kernel @ forward[-1] * seen[t])
            backward.insert(0, (backward[0] * seen[-t]) @ kernel)
        masses = np.array(forward) * backward / forward[-1].sum()
        return np.log(forward[-1].sum()), masses @ nodes, masses @ nodes**2 - (masses @ nodes) ** 2


class _TwoSidedExponential(dist.Distribution):
    loc: float
    up: float
    down: float

    @property
    def batch_shape(self):
        return ()

    def log_prob(self, value):
        error = value - self.loc
        return -jnp.log(1 / self.up + 1 / self.down) - jnp.maximum(self.up * error, -self.down * error)

    def _sample(self, key, shape):
        rise, fall = jax.random.exponential(key, (2, *shape))
        return self.loc + rise / self.up - fall / self.down
