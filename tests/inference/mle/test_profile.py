"""Profiles against closed forms and direct optimisation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.mle.profile import profile
from tests.reference import textbook_kalman

DROP = stats.chi2.ppf(0.95, 1) / 2
Y = np.random.default_rng(0).standard_normal((30, 2)) @ np.array([[1.0, 0.3], [0.0, 2.0]]) + 5


class Sample(jf.Model):
    """Independent normal pairs."""

    mean: jnp.ndarray = jf.param()
    covariance: jnp.ndarray = jf.param(jf.covariance)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, u):
        return dist.MultivariateNormal(self.mean, self.covariance)


START = Sample(np.zeros(2), np.eye(2))


def test_a_mean_has_its_closed_form():
    found = profile(START, Y, parameter="mean[1]", grid=[4.0, 5.5])
    mean, variance = Y[:, 1].mean(), Y[:, 1].var()
    reach = np.sqrt(variance * np.expm1(2 * DROP / len(Y)))
    np.testing.assert_allclose(found.interval, [mean - reach, mean + reach], atol=2e-3)
    drops = len(Y) / 2 * np.log1p((found.grid - mean) ** 2 / variance)
    np.testing.assert_allclose(found.maximum - found.log_likelihoods, drops, atol=2e-3)
    np.testing.assert_allclose(found.p_values, stats.chi2.sf(2 * (found.maximum - found.log_likelihoods), 1))
    assert found.models[1].mean[1] == 5.5


@pytest.mark.parametrize("label", ["covariance[0,1]", "covariance[1,1]"])
def test_an_element_of_a_covariance(label):
    found = profile(START, Y, parameter=label)

    def loss(free, end):
        a, b, c = (free[0], end, free[1]) if label == "covariance[0,1]" else (*free, end)
        fits = a > 0 and a * c > b * b
        return (
            -stats.multivariate_normal.logpdf(Y, Y.mean(axis=0), [[a, b], [b, c]]).sum() if fits else np.inf
        )

    for end in found.interval:
        best = optimize.minimize(loss, [2.0, 4.0 if "0" in label else 0.0], (end,), "Nelder-Mead")
        assert found.maximum + best.fun == pytest.approx(DROP, abs=0.01)
    assert found.interval[0] < found.estimate < found.interval[1]


def test_an_estimate_on_the_boundary_and_a_nuisance_that_leaves_it():
    y = np.tile([1.0, -1.0], 15) + 0.5 * Y[:, 0]

    def exact(noise, level):
        return textbook_kalman(
            np.append(np.nan, y[1:]), y[0], noise**2, 1, level**2, 1, noise**2
        ).log_likelihood

    found = profile(jf.models.LocalLevel, y, parameter="level_scale")
    assert found.interval[0] == 0
    best = optimize.minimize_scalar(lambda s: -exact(s, found.interval[1]), bounds=(0.1, 5))
    assert found.maximum + best.fun == pytest.approx(DROP, abs=0.01)
    found = profile(jf.models.LocalLevel, y, parameter="noise_scale", grid=[0.1])
    best = optimize.minimize_scalar(lambda s: -exact(0.1, s), bounds=(0, 5))
    assert found.log_likelihoods[0] == pytest.approx(-best.fun, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "man"}, "Did you mean 'mean'"),
        ({"parameter": "mean"}, "one element of 'mean'"),
        ({"parameter": "mean[0]", "fixed": ["mean"]}, "is fixed"),
        ({"parameter": "covariance[0,0]", "grid": [-1]}, "must be finite and greater than 0"),
        ({"parameter": "mean[0]", "level": 95}, "level must be between"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        profile(START, Y, **arguments)
