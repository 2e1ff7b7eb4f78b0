"""Dense Gaussian processes, which know nothing of states or gaps."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxfilter as jf


def matern(times, timescale, scale, nu):
    r = np.sqrt(2 * nu) * np.abs(np.subtract.outer(times, times)) / timescale
    safe = np.clip(r, 1e-30, 600)
    return scale**2 * 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe)


def spline(times, scale):
    """Integrated Brownian motion from the first time."""
    low, high = (f.outer(times - times[0], times - times[0]) for f in (np.minimum, np.maximum))
    return scale**2 * low**2 * (3 * high - low) / 6


def conditional(covariance, noise, y, basis=None):
    """The mean and the variance of the signal at all times, given the first `len(y)` with NaN left out.

    The columns of `basis` have coefficients with a flat prior.
    """
    seen = np.flatnonzero(~np.isnan(y))
    basis = np.zeros((len(covariance), 0)) if basis is None else basis
    size = basis.shape[1]
    system = np.block(
        [
            [covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen)), basis[seen]],
            [basis[seen].T, np.zeros((size, size))],
        ]
    )
    cross = np.vstack([covariance[seen], basis.T])
    weights = np.linalg.solve(system, cross)
    return weights[: len(seen)].T @ y[seen], np.diag(covariance) - np.sum(weights * cross, axis=0)


def log_likelihood(covariance, noise, y, basis=None):
    """Under a flat prior, conditional on as many first observations as `basis` has columns."""
    seen = np.flatnonzero(~np.isnan(y))
    full = covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
    if basis is None:
        return stats.multivariate_normal.logpdf(y[seen], cov=full)
    design, weighted = basis[seen], np.linalg.solve(full, basis[seen])
    left = y[seen] - design @ np.linalg.solve(design.T @ weighted, weighted.T @ y[seen])
    volume = np.linalg.slogdet(design.T @ weighted / (2 * np.pi))[1] / 2
    return (
        stats.multivariate_normal.logpdf(left, cov=full)
        - volume
        + np.linalg.slogdet(design[: basis.shape[1]])[1]
    )


def uneven(length, seed=0):
    """Times whose gaps span three orders of magnitude, and a series at them."""
    rng = np.random.default_rng(seed)
    times = np.round(np.cumsum(np.exp(rng.uniform(-4, 2, length))), 3)
    return times, rng.multivariate_normal(
        np.zeros(length), matern(times, 3.0, 1.0, 1.5) + 0.25 * np.eye(length)
    )


class Reverting(jf.Model):
    """An Ornstein-Uhlenbeck process seen through noise, as a user would write it."""

    timescale: float = jf.param(jf.positive, default=3.0)
    noise: float = jf.param(jf.positive, default=0.5)

    reads = jf.Reads(gap="day")

    def initial(self):
        return jf.distributions.Normal(0.0, 1.0)

    def transition(self, x, u):
        decay = -u.gap / self.timescale
        return jf.distributions.Normal(jnp.exp(decay) * x, jnp.sqrt(-jnp.expm1(2 * decay)))

    def observation(self, x, u):
        return jf.distributions.Normal(x + (0.0 if u.inputs is None else u.inputs), self.noise)

    def exact(self, times, y):
        return log_likelihood(matern(times, self.timescale, 1.0, 0.5), self.noise, y)

    def ahead(self, times, y):
        """The mean and the variance of the observations at the times beyond those of `y`."""
        mean, variance = conditional(matern(times, self.timescale, 1.0, 0.5), self.noise, y)
        return mean[len(y) :], variance[len(y) :] + self.noise**2
