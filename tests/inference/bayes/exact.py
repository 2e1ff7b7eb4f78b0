"""Posteriors by quadrature on dense Gaussian densities, and checks of draws against them."""

import functools

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from jaxfilter import distributions as dist
from jaxfilter.inference.bayes.posterior import _arviz
from tests.reference import NoisyAR

Y = np.asarray(NoisyAR().draw(25))
LAGS = np.abs(np.subtract.outer(np.arange(25), np.arange(25)))
ERRORS = 4.5


def priors():
    return {"phi": dist.Normal(0.5, 0.5), "sigma": dist.Gamma(4.0, 5.0)}


def midpoints(low, high, count):
    return np.linspace(low, high, 2 * count + 1)[1::2]


def dense_log_density(covariance):
    return -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + np.linalg.inv(covariance) @ Y @ Y)


class Quadrature:
    """The midpoint rule on even `grids`, given the log of the likelihood times the normalised prior."""

    def __init__(self, grids, logs):
        self.grids, self.weights = grids, softmax(logs)
        cell = np.prod([np.diff(np.unique(grid))[0] for grid in grids.values()])
        self.log_marginal_likelihood = logsumexp(logs) + np.log(cell)


@functools.cache
def noisy_ar():
    phi, sigma = np.meshgrid(midpoints(-1, 1, 160), midpoints(0, 3, 60), indexing="ij")
    states = (sigma**2 / (1 - phi**2))[..., None, None] * phi[..., None, None] ** LAGS
    log_prior = stats.truncnorm.logpdf(phi, -3, 1, 0.5, 0.5) + stats.gamma.logpdf(sigma, 4, scale=0.2)
    return Quadrature({"phi": phi, "sigma": sigma}, dense_log_density(states + 0.81 * np.eye(25)) + log_prior)


def assert_mean(draws, expected):
    """Within the Monte Carlo error of at least 100 effective draws."""
    size = _arviz().ess(np.asarray(draws, float), method="mean")
    assert size > 100
    assert abs(np.mean(draws) - expected) < ERRORS * np.std(draws) / np.sqrt(size)


def assert_share(events, expected):
    assert 0.01 < expected < 0.99
    assert_mean(events, expected)


def assert_reproduces(samples, exact):
    for name, grid in exact.grids.items():
        mean = np.sum(exact.weights * grid)
        assert_mean(samples[name], mean)
        assert_mean((samples[name] - mean) ** 2, np.sum(exact.weights * (grid - mean) ** 2))


def assert_marginal_likelihood(posterior, exact):
    error = posterior.log_marginal_likelihood_error
    assert abs(posterior.log_marginal_likelihood - exact.log_marginal_likelihood) < ERRORS * error < 0.1
