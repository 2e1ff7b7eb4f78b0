"""Error laws, their normal mixtures, and the models that take them."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import errors
from jaxfilter.models import LatentMeanRate, QuantileAutoregression, ScalarLinear
from tests.reference import assert_mean_close, fine_grid, keys

KEY, POINTS = jax.random.key(0), np.array([-4.0, -1.5, -0.3, 0.2, 1.0, 3.0])


def check_law(tau, loc=0.0, scale=1.0):
    return stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), loc, scale / np.sqrt(4 * tau * (1 - tau)))


LAWS = [
    (errors.Laplace(), stats.laplace()),
    (errors.AsymmetricLaplace(0.2), check_law(0.2)),
    (errors.AsymmetricLaplace(0.8), check_law(0.8)),
    (errors.ExponentialPower(0.7), stats.gennorm(0.7)),
    (errors.ExponentialPower(1.5), stats.gennorm(1.5)),
    (errors.ExponentialPower(2.0), stats.gennorm(2.0)),
    (errors.StudentT(1.5), stats.t(1.5)),
    (errors.StudentT(7.0), stats.t(7.0)),
    (errors.Cauchy(), stats.cauchy()),
]


@eqx.filter_jit
def mixture_draws(law, z):
    variances = law.mixing().sample(len(z), seed=KEY)
    drawn = (0.0 if law.drift is None else law.drift) * variances + variances**0.5 * z
    return (
        variances,
        drawn,
        law.redraw(jax.random.key(1), drawn, variances),
        law.distribution(0.5, 2.0).log_prob(0.5 + 2 * POINTS),
    )


@pytest.mark.parametrize(
    ("law", "exact"), LAWS, ids=lambda law: repr(law) if isinstance(law, eqx.Module) else ""
)
def test_each_mixture_reproduces_its_density_and_a_redraw_keeps_it(law, exact):
    variances, drawn, redrawn, own = map(
        np.asarray, mixture_draws(law, np.random.default_rng(0).normal(size=50_000))
    )
    np.testing.assert_allclose(own, exact.logpdf(POINTS) - np.log(2), rtol=1e-9)
    drift = float(law.drift or 0.0)
    for each in (variances[:, None], redrawn[:, None]):
        assert_mean_close(stats.norm.pdf(POINTS, drift * each, np.sqrt(each)), exact.pdf(POINTS), 1e-6)
    assert_mean_close((drawn - drift * redrawn) ** 2 / redrawn, 1.0)
    assert np.mean(redrawn != variances) > 0.5


def test_mixing_draws_carry_the_gradient_of_their_parameter():
    slopes = jax.jit(jax.jacfwd(lambda df: errors.StudentT(df).mixing().sample(20_000, seed=KEY)))(9.0)
    assert_mean_close(slopes, -2 / 7**2)


def test_asymmetric_laplace_against_scipy():
    @jax.jit
    def found():
        law = dist.AsymmetricLaplace(0.2, 1.0, 2.0)
        functions = law.cdf(POINTS), law.survival_function(POINTS), law.quantile(np.array([0.01, 0.2, 0.7]))
        return *functions, law.mean(), law.variance(), law.sample(2000, seed=KEY)

    exact, (*values, draws) = check_law(0.2, 1.0, 2.0), found()
    expected = exact.cdf(POINTS), exact.sf(POINTS), exact.ppf([0.01, 0.2, 0.7]), exact.mean(), exact.var()
    np.testing.assert_allclose(np.hstack(values), np.hstack(expected), rtol=1e-10)
    assert stats.kstest(draws, exact.cdf).pvalue > 1e-5


def test_size_biased_normal_and_root_inverse_gamma_against_quadrature():
    powers, centres, at = np.array([0.0, 3.0, 0.5, 40.0, 0.0]), np.array([1.0, -2.0, 6.0, 0.0, -9.0]), 0.7

    @jax.jit
    def found():
        laws = dist.SizeBiasedNormal(powers, centres, 1.5), dist.SqrtInverseGamma(4.0, 3.0)
        return [(law.log_prob(at), law.mean(), law.variance(), law.sample(4000, seed=KEY)) for law in laws]

    def exact(kernel):
        total, first, second = (
            integrate.quad(lambda x, k=k: x**k * kernel(x), 0, np.inf)[0] for k in range(3)
        )
        return np.log(kernel(at) / total), first / total, second / total - (first / total) ** 2

    biased = [
        exact(lambda x, a=a, b=b: x**a * np.exp((b * b * (b < 0) - (x - b) ** 2) / 4.5))
        for a, b in zip(powers, centres, strict=True)
    ]
    root = exact(lambda x: x**-9 * np.exp(-3 / x**2))
    for (*values, draws), expected in zip(found(), (np.transpose(biased), root), strict=True):
        np.testing.assert_allclose(values, expected, rtol=1e-6)
        assert_mean_close(draws, expected[1])
        assert_mean_close((np.asarray(draws) - expected[1]) ** 2, expected[2])


FILTERS = [
    jf.filters.MixtureKalman(500, sampling="independent"),
    pytest.param(jf.filters.MixtureKalman(500), marks=pytest.mark.slow),
    pytest.param(jf.filters.Continuous(500), marks=pytest.mark.slow),
    pytest.param(jf.filters.Grid(512), marks=pytest.mark.slow),
]


def likelihoods(model, y, method, inputs):
    return jax.jit(jax.vmap(lambda key: jf.log_likelihood(model, y, method, key=key, inputs=inputs)))(
        keys(16)
    )


@pytest.mark.parametrize("method", FILTERS, ids=repr)
def test_latent_mean_rate_under_each_filter(method):
    series = np.array([3.0, 3.4, 3.1, np.nan, 4.0, 4.9, 4.6, 4.7])
    y, lags = LatentMeanRate.lagged(series)
    exact = fine_grid(
        np.diff(series),
        np.linspace(-6, 6, 1201),
        stats.norm(0.25, 0.3 * np.sqrt(2) / 0.8).pdf,
        lambda new, old: stats.laplace.pdf(new, 0.1 + 0.6 * old, 0.3),
        lambda y, x: check_law(0.3, scale=0.5).pdf(y - x),
    )
    model = LatentMeanRate(0.1, 0.6, 0.3, 0.5, tau=0.3, shock=errors.Laplace())
    assert_mean_close(np.exp(likelihoods(model, y, method, lags) - exact.log_likelihood), 1.0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.filters.MixtureKalman(500), jf.filters.Continuous(64), None], ids=repr)
def test_second_order_quantile_autoregression_under_each_filter(method):
    series = np.random.default_rng(0).normal(size=10)
    y, lags = QuantileAutoregression.lagged(series, 2)
    exact = check_law(0.7).logpdf(series[2:] - 0.1 - 0.5 * series[1:-1] + 0.2 * series[:-2]).sum()
    model = QuantileAutoregression(0.1, [0.5, -0.2], 1.0, tau=0.7)
    assert_mean_close(np.exp(likelihoods(model, y, method, lags) - exact), 1.0, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("law", [errors.Laplace(), errors.ExponentialPower(1.4)], ids=repr)
def test_fit_from_the_data_recovers_the_truth(law):
    truth = ScalarLinear(0.3, 0.8, 0.7, 0.8, noise=law)
    y = jf.simulate(truth, 200, key=KEY).observations
    fit = jf.fit(ScalarLinear.from_data(y, noise=law), y)
    assert fit.converged
    assert all(
        abs(fit.params[name] - value) < 4 * fit.std_errors[name] for name, value in truth.params.items()
    )


def test_starting_values_of_a_quantile_autoregression_are_the_quantile_regression():
    import statsmodels.api as sm

    series = pd.Series(
        np.random.default_rng(1).standard_t(3, 300).cumsum(), pd.period_range("1990", periods=300, freq="M")
    )
    y, lags = QuantileAutoregression.lagged(series)
    model = QuantileAutoregression.from_data(y, inputs=lags, tau=0.25)
    exact = sm.QuantReg(y.to_numpy(), sm.add_constant(lags)).fit(0.25)
    assert np.all(np.abs([model.intercept, model.slope] - exact.params) < 0.1 * exact.bse)
    assert y.index.equals(series.index[1:])
    assert list(model.params) == ["intercept", "slope", "noise_scale"]


class Logistic(errors.ErrorLaw):
    def distribution(self, loc=0.0, scale=1.0):
        return dist.Logistic(loc, scale)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ScalarLinear(0, 0.5, 1, 1, noise=errors.Laplace), r"write Laplace\(\)"),
        (lambda: ScalarLinear(0, 0.5, 1, 1, shock=dist.Laplace(0, 1)), "shock must be an error law"),
        (lambda: ScalarLinear(0, 1, 1, 1), "no stationary start"),
        (lambda: ScalarLinear(0, 0.5, 1, 1, start=0.0), "start must be a scalar dist.Normal"),
        (lambda: ScalarLinear([0, 1], 0.5, 1, 1), "must be a number"),
        (lambda: errors.ExponentialPower(2.5), r"'power'.*\(0, 2\]"),
        (lambda: QuantileAutoregression(0, 1, 1, tau=50), r"'tau'.*\(0, 1\)"),
        (lambda: jf.filter(QuantileAutoregression(0, 1, 1), POINTS), "lagged"),
        (lambda: LatentMeanRate.from_data(POINTS), "lagged"),
        (lambda: QuantileAutoregression.lagged([1.0, 2.0], 2), "more than 2 values"),
        (
            lambda: jf.filter(
                ScalarLinear(0, 0.5, 1, 1, noise=Logistic()), POINTS, jf.filters.MixtureKalman(), key=KEY
            ),
            "Logistic, is not a mixture of normals",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
