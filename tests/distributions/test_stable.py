"""Stable densities, probabilities and quantiles against tables, series, closed forms and quadrature."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxfilter.distributions.stable import Stable
from tests.compilation import QUICK, QUICKEST

# Compilation is most of the cost of these tests.

# One argument length for all tests, so that each method compiles once.
WIDTH = 24


@functools.cache
def compiled(method):
    return jax.jit(getattr(Stable, method), compiler_options=QUICK)


def call(law, method, x):
    return np.asarray(compiled(method)(law, np.resize(np.asarray(x, float), WIDTH)))[: len(x)]


@functools.partial(jax.jit, compiler_options=QUICKEST)
def upper_tail(law, x, p):
    return law.survival_function(x), law.inverse_survival_function(p)


def series(alpha, beta, x, terms):
    """Density and upper tail at x > 0 from the series in x^-alpha, which converges if alpha < 1."""
    with mp.workdps(60):
        alpha, x = mp.mpf(alpha), mp.mpf(x)
        base = -(1 - 1j * beta * mp.tan(mp.pi * alpha / 2)) * mp.expjpi(-alpha / 2) * x**-alpha
        parts = [(base**k).imag * mp.gamma(k * alpha) / mp.factorial(k) / mp.pi for k in range(1, terms)]
        return float(sum(k * alpha * part for k, part in enumerate(parts, 1)) / x), float(sum(parts))


def fourier_density(alpha, beta, x):
    """The S0 density by direct Fourier inversion, with digits to spare for the cancellation."""
    with mp.workdps(30):
        alpha = mp.mpf(alpha)
        tangent = mp.tan(mp.pi * alpha / 2)

        def integrand(t):
            phase = 2 / mp.pi * t * mp.log(t) if alpha == 1 else tangent * (t - t**alpha)
            return mp.exp(-(t**alpha)) * mp.cos(x * t + beta * phase)

        return float(mp.quad(integrand, mp.linspace(0, 55 ** (1 / alpha), 8)) / mp.pi)


def light_side_log_density(alpha, x):
    """Zolotarev's integral at beta = 1 for S1 arguments on the light side, by the midpoint rule."""
    angle = np.pi * (np.arange(200_000) + 0.5) / 200_000
    if alpha == 1:
        log_g = -np.pi * x / 2 + np.log(2 / np.pi * angle / np.sin(angle)) - angle / np.tan(angle)
        return special.logsumexp(log_g - np.exp(np.minimum(log_g, 500))) + np.log(np.pi / 2 / len(angle))
    span, excess = min(1, 1 / alpha), alpha - 1
    angle = angle * span
    log_g = (alpha * np.log(abs(x) / np.sin(alpha * angle)) + np.log(np.sin(angle))) / excess
    log_g += np.log(np.sin(abs(excess) * angle)) + np.log(abs(np.cos(np.pi * alpha / 2))) / excess
    total = special.logsumexp(log_g - np.exp(np.minimum(log_g, 500)))
    return total + np.log(alpha * span / abs(excess * x) / len(angle))


@pytest.mark.parametrize("main", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["main", "between"])
def test_reference_table(data_path, main):
    table = pd.read_csv(data_path("stable_reference.csv"))
    table = table[table["beta"].abs().isin([0, 0.3, 1]) == main]
    for (alpha, beta), rows in table.groupby(["alpha", "beta"]):
        law, x = Stable(alpha, beta), rows["x"].to_numpy()
        assert_allclose(np.exp(call(law, "log_prob", x)), rows["pdf"], rtol=1e-6)
        if beta < 0:
            continue
        # One table serves both signs of beta, by reflection.
        mirrored = table[(table["alpha"] == alpha) & (table["beta"] == -beta)]
        x, expected = np.r_[x, -mirrored["x"]], np.r_[rows["cdf"], 1 - mirrored["cdf"]]
        # The table's notes mark these six probabilities as wrong.
        wrong = (alpha == 1) & (0 < beta < 0.35) & np.isclose(x, x.max())
        assert_allclose(call(law, "cdf", x)[~wrong], expected[~wrong], rtol=0, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.5, 0.99, 1.01, 1.7, 1.9999, 2 - 1e-10])
@pytest.mark.parametrize("beta", [-0.999999, 0.2, 1.0])
def test_heavy_tails_match_the_series(alpha, beta):
    x = np.array([500, 1e4, 1e6, 1e10, 1e30, 1e80])
    density, tail = np.transpose([series(alpha, beta, point, 20) for point in x])
    assert_allclose(call(Stable(alpha, beta), "log_prob", x), np.log(density), rtol=0, atol=1e-6)
    assert_allclose(call(Stable(alpha, -beta), "log_prob", -x), np.log(density), rtol=0, atol=1e-6)
    assert_allclose(call(Stable(alpha, -beta), "cdf", -x), tail, rtol=1e-6)
    assert_allclose(call(Stable(alpha, -beta), "quantile", tail), -x, rtol=1e-6)


@pytest.mark.parametrize("beta", [0.9, 0.9999, 1 - 1e-9])
def test_sharp_bend_near_the_origin_below_alpha_one(beta):
    x = np.array([0.012, 0.02, 0.03, 0.05, 0.1])
    expected = [series(0.5, beta, point, 500)[0] for point in x]
    assert_allclose(np.exp(call(Stable(0.5, beta), "log_prob", x)), expected, rtol=2e-6)


@pytest.mark.parametrize(
    ("alpha", "beta", "x"),
    [
        (1.0, 0.001, 3.0),
        (1 - 1e-7, 0.7, -1.5),
        (1 + 1e-7, -0.7, -4.0),
        (1.001, 0.99999, -2.9),
        (1.9999, 0.5, -7.5),
        (1.99999999, 0.0, 10.0),
    ],
)
def test_near_alpha_one_and_two(alpha, beta, x):
    assert_allclose(
        np.exp(call(Stable.from_s0(alpha, beta), "log_prob", [x])), fourier_density(alpha, beta, x), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("alpha", "x"),
    [
        (0.7, [1, 0.5, 0.3, 0.2, 0.1]),
        (1, [-1, -2.5, -3.5, -4, -6]),
        (1.4, [-2, -5, -7, -9, -20]),
        (1.9, [-5, -14, -50]),
    ],
)
def test_light_tails(alpha, x):
    expected = [light_side_log_density(alpha, point) for point in x]
    assert_allclose(call(Stable(alpha, 1), "log_prob", x), expected, rtol=0, atol=1e-5)
    assert_allclose(call(Stable(alpha, -1), "log_prob", np.negative(x)), expected, rtol=0, atol=1e-5)


class Cauchy(type(stats.cauchy)):
    """SciPy 1.14 loses the far quantiles to rounding."""

    def _ppf(self, p):
        return -1 / np.tan(np.pi * p)

    def _isf(self, p):
        return 1 / np.tan(np.pi * p)


@pytest.mark.parametrize(
    ("alpha", "beta", "exact"),
    [
        (2, 0.4, stats.norm(1, 3 * np.sqrt(2))),
        (1, 0, Cauchy(name="cauchy")(1, 3)),
        (0.5, 1, stats.levy(1, 3)),
    ],
)
def test_closed_forms(alpha, beta, exact):
    law = Stable(alpha, beta, 1, 3)
    x = [-1e6, -200, -30, -2, 0.99, 1.003, 1.05, 1.3, 2, 4, 9, 40, 70, 1e4]
    assert_allclose(call(law, "log_prob", x), exact.logpdf(x), rtol=1e-9, atol=1e-6)
    assert_allclose(call(law, "cdf", x), exact.cdf(x), rtol=1e-6, atol=1e-20)
    p = [0, 1e-100, 1e-25, 1e-12, 1e-5, 0.02, 0.3, 0.5, 0.8, 1]
    assert_allclose(call(law, "quantile", p), exact.ppf(p), rtol=1e-6)
    survival, upper = upper_tail(law, np.array(x), np.array(p))
    assert_allclose(survival, exact.sf(x), rtol=1e-6, atol=1e-20)
    assert_allclose(upper, exact.isf(p), rtol=1e-6)


def test_quantile_inverts_the_distribution_function():
    p = np.geomspace(1e-15, 0.6, WIDTH)
    for alpha, beta in itertools.product([0.5, 1, 1.3, 1.9999, 2], [-1, 0.3, 0.9999]):
        law = Stable(alpha, beta)
        assert_allclose(call(law, "cdf", call(law, "quantile", p)), p, rtol=1e-6)


def test_scale_shifts_the_law_at_alpha_one():
    x, shift = np.linspace(-4, 9, WIDTH), 2 / np.pi * 0.5 * 3 * np.log(3)
    assert_allclose(
        call(Stable(1, 0.5, 0, 3), "cdf", 3 * x + shift), call(Stable(1, 0.5), "cdf", x), rtol=1e-12
    )
    assert_allclose(Stable.from_s0(1, 0.5, 0, 3).loc, -shift)
    assert_allclose(Stable.from_s0(1.5, 0.5, 1, 3).loc, 1 - 0.5 * 3 * np.tan(0.75 * np.pi))


def test_infinite_and_undefined_arguments():
    for law in Stable(1.5, 0.2), Stable(0.7, 1), Stable(2, 0):
        assert_array_equal(call(law, "log_prob", [-np.inf, np.inf, np.nan]), [-np.inf, -np.inf, np.nan])
        assert_array_equal(call(law, "cdf", [-np.inf, np.inf, np.nan]), [0, 1, np.nan])
        assert np.isnan(call(law, "quantile", [-0.1, 1.1, np.nan])).all()


def test_moments():
    law = Stable([2, 1.5, 1, 0.7, 0.7], [0, 1, 0, 1, -1], 3, 2)
    assert_array_equal(law.mean(), [3, 3, np.nan, np.inf, -np.inf])
    assert_array_equal(law.variance(), [8] + 4 * [np.inf])


def test_parameters_broadcast():
    alpha, beta, scale = np.array([[0.8], [2.0]]), np.array([-1.0, 0.3]), np.array([1.0, 2.0])
    x = np.linspace(-30, 3, WIDTH)
    log_prob = jax.jit(Stable.log_prob, compiler_options=QUICKEST)
    together = log_prob(Stable(alpha, beta, 0.5, scale), x[:, None, None])
    for i, j in np.ndindex(2, 2):
        assert_allclose(
            together[:, i, j], call(Stable(alpha[i, 0], beta[j], 0.5, scale[j]), "log_prob", x), rtol=1e-8
        )


def test_tables_stay_unbatched_under_vmap_over_particles():
    def step(alpha, particles):
        return jax.vmap(lambda x: Stable(alpha, 0.3, x, 2.0).log_prob(1.0))(particles)

    equations = jax.make_jaxpr(step)(1.7, jnp.zeros(977)).eqns
    (build,) = [equation for equation in equations if "_table" in equation.params.get("name", "")]
    assert [variable.aval.shape for variable in build.invars if variable.aval.shape == (977,)] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.4, 0), "alpha must be between 0.5 and 2, but got 0.4"),
        (([1.5, 2.1], 0), "but got 2.1"),
        ((np.nan, 0), "alpha"),
        ((1.5, -1.01), "beta must be between -1 and 1"),
        ((1.5, 0, np.inf), "loc must be finite"),
        ((1.5, 0, 0, 0), "scale must be positive"),
        ((np.ones(2), np.zeros(3)), "do not broadcast"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    for build in Stable, Stable.from_s0:
        with pytest.raises(ValueError, match=message):
            build(*arguments)
