"""Draws for smooth filters: they follow their law, and under one key they never jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as d
from jaxfilter.distributions import circular, inversion, operations
from jaxfilter.numerics.gamma import log_gamma_quantile
from tests.distributions.catalogue import operator, tfb

# Each as a function of a shape that is moved about 2.
FAMILIES = {
    "StudentT": lambda a: d.StudentT(a, jnp.array([0.5, -1.0]), 1.2),
    "Gamma": lambda a: d.Gamma(a / 2, 1.5),
    "VonMises": lambda a: d.VonMises(a + 0.5, a),
    "Gamma by log_rate": lambda a: d.Gamma(a / 20, log_rate=0.3),
    "Beta": lambda a: d.Beta(a, 0.4),
    "BetaQuotient": lambda a: d.BetaQuotient(a, 2.3, 6.1, 3.4),
    "Chi": lambda a: d.Chi(a),
    "Chi2": lambda a: d.Chi2(a),
    "Dirichlet": lambda a: d.Dirichlet(jnp.stack([a, 0.5, 3.0])),
    "ExpGamma": lambda a: d.ExpGamma(a, 1.5),
    "ExpInverseGamma": lambda a: d.ExpInverseGamma(a, 1.5),
    "GammaGamma": lambda a: d.GammaGamma(a, 6.0, 3.0),
    "GeneralizedNormal": lambda a: d.GeneralizedNormal(0.5, 1.2, a - 0.5),
    "HalfStudentT": lambda a: d.HalfStudentT(a, 0.5, 1.2),
    "InverseGamma": lambda a: d.InverseGamma(a, 3.0),
    "InverseGaussian": lambda a: d.InverseGaussian(1.2, a),
    "Mixed": lambda a: d.MixtureSameFamily(
        d.Categorical(jnp.stack([a, 1.5])), d.Normal([0.0, 2.0], [1.0, 0.7]), reparameterize=True
    ),
    "MultivariateStudentTLinearOperator": lambda a: d.MultivariateStudentTLinearOperator(
        a, jnp.array([0.5, -1.0]), operator()
    ),
    "NormalInverseGaussian": lambda a: d.NormalInverseGaussian(0.5, 1.2, a, 0.4),
    "PERT": lambda a: d.PERT(-1.0, a, 3.0),
    "SigmoidBeta": lambda a: d.SigmoidBeta(a, 3.0),
    "TwoPieceNormal": lambda a: d.TwoPieceNormal(0.5, 1.2, a),
    "TwoPieceStudentT": lambda a: d.TwoPieceStudentT(a + 2, 0.5, 1.2, a),
    "LogOfGamma": lambda a: jf.errors.LogGamma(a).distribution(0.5, 1.2),
    "SqrtInverseGamma": lambda a: d.SqrtInverseGamma(a, 3.0),
    "shifted": lambda a: d.Shifted(d.Gamma(a, 1.0), jnp.zeros(2), -2.0),
    "transformed": lambda a: d.TransformedDistribution(d.StudentT(a, 0.0, 1.0), tfb.Softplus()),
    "side by side": lambda a: d.Blockwise([d.Gamma(a, 1.0), d.StudentT(a, 0.0, 1.0)]),
}
CASES = [name if name == "VonMises" else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES]


def drawer(make, count, smooth):
    def draws(shape):
        law = operations.canonical(make(shape))
        found = operations.draw_each(lambda _: law, jnp.zeros(count), jax.random.key(0), smooth=smooth)[0]
        return found.reshape(count, -1)

    return draws


def test_every_family_that_is_drawn_by_inversion_is_tested():
    assert set(inversion._DRAWS) <= set(FAMILIES)


@pytest.mark.parametrize("name", CASES)
def test_draws_keep_their_law_and_move_as_their_slopes_say(name):
    count, step = 2000, 0.002
    with jax.numpy_rank_promotion("allow"):
        plain = jax.jit(drawer(FAMILIES[name], count, False))(2.0)
        moved = jax.jit(lambda a: jax.jvp(drawer(FAMILIES[name], count, True), (a,), (1.0,)))
        values, slopes = np.moveaxis([moved(2.0 + k * step) for k in range(-10, 11)], 1, 0)
    # With some 40 columns in all, this level gives a false alarm once in 250 keys.
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(values[10].T, plain.T, strict=True)) > 1e-4
    # A step's mean slope lies between those at its ends, but for the bend where the slope turns.
    rises, middles = np.diff(values, axis=0) / step, (slopes[1:] + slopes[:-1]) / 2
    allowed = np.abs(np.diff(slopes, axis=0)) / 2 + 0.01 * np.abs(middles) + 1e-3
    assert (np.abs(rises - middles) <= allowed).all()


@pytest.mark.parametrize("concentration", [1.0, 3.7, 199.0, 1e3, 1e6])
def test_gamma_quantiles(concentration):
    # Large concentrations are approximated, to a small part of a deviation even eight deviations out.
    tolerance = 1e-12 if concentration < 200 else 0.002 / np.sqrt(concentration)
    p = np.array([1e-15, 1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
    right = np.where(p < 0.5, stats.gamma.ppf(p, concentration), stats.gamma.isf(1 - p, concentration))
    np.testing.assert_allclose(jax.jit(log_gamma_quantile)(concentration, p), np.log(right), atol=tolerance)


@pytest.mark.parametrize("concentration", [0.001, 2.0, 30.0])
def test_von_mises_quantiles(concentration):
    p, law = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6]), stats.vonmises(concentration, 2.5)
    angles = jax.jit(circular.von_mises_quantile)(2.5, concentration, p)
    np.testing.assert_allclose(law.cdf(angles) - law.cdf(-np.pi), p, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["StudentT", "Gamma by log_rate", "VonMises", "InverseGaussian", "Mixed"])
def test_draws_and_slopes_are_finite_in_float32(name, float32):
    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(lambda: jax.jvp(drawer(FAMILIES[name], 100_000, True), (2.0,), (1.0,)))()
    assert np.isfinite(found).all()


class Heavy(jf.Model):
    df: float = jf.param(jf.positive)

    def initial(self):
        return d.StudentT(self.df, jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return d.StudentT(self.df, 0.5 * x, 1.0)

    def observation(self, x, u):
        return d.Normal(x, 1.0)


@pytest.mark.parametrize(
    "method", [jf.filters.Continuous(64), pytest.param(jf.filters.EnsembleKalman(64), marks=pytest.mark.slow)]
)
def test_a_likelihood_has_no_jump_as_a_shape_moves(method):
    y = np.random.default_rng(0).normal(size=(15, 2))
    at = jax.jit(lambda df: jf.log_likelihood(Heavy(df), y, method, key=jax.random.key(0)))
    ends = 4.0, 4.4
    for _ in range(8):  # Close in on the step that differs most from the others.
        places = np.linspace(*ends, 9)
        steps = np.diff([at(df) for df in places])
        worst = np.argmax(np.abs(steps - np.median(steps)))
        ends = places[worst : worst + 2]
    assert abs(steps[worst]) < 100 * np.diff(ends)
