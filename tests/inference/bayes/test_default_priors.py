import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from jaxfilter import models
from jaxfilter.inference.bayes.setting import setting_of
from tests.reference import keys

RANDOM = np.random.default_rng(0)
Y, U = RANDOM.normal(size=(60, 3)), RANDOM.normal(size=(60, 2))
COUNTS = RANDOM.poisson(5, 60)
SLOW = pytest.mark.slow


def structural(y, *parts, inputs=None):
    return lambda: (models.Structural.from_data(y, *parts, inputs=inputs), y, inputs)


def plain(cls, y):
    return lambda: (cls, y, None)


CASES = {
    "leverage": plain(models.LeverageVolatility, Y[:, 0]),
    "student": plain(models.StudentVolatility, Y[:, 0]),
    "factors": plain(models.FactorVolatility, Y),
    "realised": plain(models.RealisedVolatility, Y[:, 0]),
    "counts": plain(models.PoissonCounts, COUNTS),
    "trend": structural(Y[:, 0], c.Level(), c.Slope(), c.Seasonal(4), c.Cycle(9.0), c.AR1(), c.Noise()),
    "drifting": structural(Y[:, 0], c.Regression(2, scale=[1.0, 1.0]), c.StudentT(), inputs=U),
    "volatile": structural(Y[:, 0], c.Level(volatility=c.Volatility(phi=0.9)), c.Noise()),
    "dispersed": structural(COUNTS, c.Level(), c.NegativeBinomial()),
    "arima": structural(Y[:, 0], c.ARIMA(2, 0, 1, mean=0.0)),
    "levels": structural(Y),
    "var": structural(Y, c.VAR(1)),
    "dynamic factors": structural(Y, c.DynamicFactors(1), c.Noise()),
}


@pytest.mark.parametrize(
    "name", [n if n in ("leverage", "trend") else pytest.param(n, marks=SLOW) for n in CASES]
)
def test_every_parameter_has_a_default_with_a_density_at_the_start(name):
    model, y, inputs = CASES[name]()
    setting = setting_of(model, y, None, keys(1)[0], inputs, None, ())
    assert set(setting.defaults) == set(setting.problem.model.params)


def test_the_volatility_priors_are_the_documented_ones():
    laws = models.LeverageVolatility(0.9, 0.2, 1.0).default_priors(7 * Y[:, 0])
    size = 7 * np.sqrt(np.mean(Y[:, 0] ** 2))
    expected = {
        "phi": stats.beta(5, 1.5, -1, 2),
        "sigma": stats.halfnorm(),
        "beta": stats.lognorm(1, scale=size),
        "rho": stats.beta(4, 4, -1, 2),
    }
    for name, law in expected.items():
        assert laws[name].log_prob(0.6) == pytest.approx(law.logpdf(0.6))


def test_a_given_prior_replaces_the_defaults_of_its_whole_subtree():
    model, law = models.Structural(c.Level(), c.Noise()), dist.Gamma(2.0, 1.0)
    setting = setting_of(model, Y[:, 0], None, None, None, {"level": law}, ())
    assert setting.defaults == ("noise.scale",)
    assert setting.priors.law("level.scale", {}).log_prob(1.0) == law.log_prob(1.0)


def test_the_units_of_the_data_do_not_matter():
    small, large = (jf.sample_posterior(models.LocalLevel, k * Y[:, 0], key=keys(1)[0]) for k in (1e-6, 1e6))
    error = np.std(small.samples["noise_scale"]) * np.sqrt(2 / small.ess["noise_scale"])
    assert large.mean["noise_scale"] / 1e12 == pytest.approx(small.mean["noise_scale"], abs=4.5 * error)
    with pytest.raises(ValueError, match="does not vary"):
        jf.sample_posterior(models.LocalLevel(1.0, 1.0), np.ones(9), key=keys(1)[0])
