"""One law written in two ways gives one answer, and what cannot be read is refused."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.structure import describe
from jaxfilter.distributions import marginals, operations, packing
from jaxfilter.filters.kalman.approximate import mean_is_blind
from jaxfilter.inference.selection import able_filters
from tests.distributions.catalogue import FACTOR, choice, tfb
from tests.reference import assert_mean_close, keys

KEY, BOTH, SPREAD = keys(1)[0], np.ones(2), FACTOR @ FACTOR.T
Transformed, slow = dist.TransformedDistribution, pytest.mark.slow


@pytest.fixture(autouse=True)
def _allow_rank_promotion():
    with jax.numpy_rank_promotion("allow"):
        yield


class Written(jf.Model):
    observe: Callable = eqx.field(static=True, default=lambda x: dist.Normal(x, 0.7))
    move: Callable = eqx.field(static=True, default=lambda x: dist.Normal(0.8 * x, 0.5))

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return self.move(x)

    def observation(self, x, u):
        return self.observe(x)


def outliers(x):
    return dist.MixtureSameFamily(choice(), dist.Normal(x, jnp.array([2.0, 0.5])))


def low_rank(x):
    return dist.MultivariateNormalDiagPlusLowRank(x * BOTH, jnp.full(2, 0.3), jnp.ones((2, 1)))


PAIRS = {
    "low rank": (lambda x: dist.MultivariateNormal(x * BOTH, np.array([[2.69, 2.6], [2.6, 2.69]])), low_rank),
    "bounded below": (
        lambda x: dist.Shifted(dist.Exponential(1.0), x),
        lambda x: dist.GeneralizedPareto(x, 1.0, 0.0),
    ),
    "affine normal": (
        lambda x: dist.Normal(x, 0.7),
        lambda x: Transformed(dist.Normal(0.0, 1.0), tfb.Shift(x)(tfb.Scale(-0.7))),
    ),
    "correlated normal": (
        lambda x: dist.MultivariateNormal(x * BOTH, SPREAD),
        lambda x: Transformed(dist.Sample(dist.Normal(0, 1), 2), tfb.Shift(x)(tfb.ScaleMatvecTriL(FACTOR))),
    ),
    "inner location": (
        lambda x: dist.StudentT(5.0, x, 0.7),
        lambda x: dist.Shifted(dist.StudentT(5.0, 2 * x, 1.4), scale=0.5),
    ),
    "log-normal": (lambda x: dist.LogNormal(x, 0.4), lambda x: Transformed(dist.Normal(x, 0.4), tfb.Exp())),
    "log-logistic": (
        lambda x: dist.LogLogistic(x, 0.1),
        lambda x: Transformed(dist.Logistic(x, 0.1), tfb.Exp()),
    ),
    "shifted mixture": (lambda x: dist.Shifted(outliers(0.0), x), outliers),
    "listed mixture": (outliers, lambda x: dist.Mixture(choice(), [dist.Normal(x, 2), dist.Normal(x, 0.5)])),
    "blocks": (
        lambda x: dist.StudentT(5.0, x * BOTH, 0.7),
        lambda x: dist.Blockwise([dist.StudentT(5.0, x, 0.7), dist.Shifted(dist.StudentT(5, 0, 1), x, 0.7)]),
    ),
    "mixtures in blocks": (
        lambda x: dist.Sample(outliers(x), 2),
        lambda x: dist.Blockwise([outliers(x), outliers(x)]),
    ),
    "mixed vectors": (
        lambda x: dist.MixtureSameFamily(choice(), dist.MultivariateNormalTriL(x + FACTOR, FACTOR)),
        lambda x: dist.Mixture(choice(), [dist.MultivariateNormal(x + row, SPREAD) for row in FACTOR]),
    ),
    "repeated counts": (
        lambda x: dist.Poisson(log_rate=x * BOTH),
        lambda x: dist.Sample(dist.Poisson(log_rate=x), 2),
    ),
    "inflated counts": (
        lambda x: dist.ZeroInflatedNegativeBinomial(inflated_loc_probs=0.3, total_count=3.0, logits=x),
        lambda x: dist.Mixture(choice(), [dist.Deterministic(0.0), dist.NegativeBinomial(3.0, logits=x)]),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_both_spellings_have_one_structure(name):
    first, second = (describe(Written(observe)).observation for observe in PAIRS[name])
    for fact in ("shape", "gaussian", "discrete", "linear", "allows_partial"):
        assert getattr(first, fact) == getattr(second, fact), fact
    for fact in ("whole", "normal_mixture", "no_moments"):
        assert getattr(first._traits, fact) == getattr(second._traits, fact), fact


@slow
@pytest.mark.parametrize("name", PAIRS)
def test_both_spellings_give_one_likelihood(name):
    models = [Written(observe) for observe in PAIRS[name]]
    y = jf.simulate(models[0], 8, key=KEY).observations
    able = [[type(method) for method in able_filters(describe(model))] for model in models]
    assert able[0] == able[1]
    chosen = (jf.filters.UnscentedKalman, jf.filters.GaussianSum, jf.filters.Bootstrap)
    for method in {able[0][0], *(cls for cls in chosen if cls in able[0])}:
        with warnings.catch_warnings(action="ignore", category=jf.FilterWarning):
            first, second = (float(jf.log_likelihood(model, y, method(), key=KEY)) for model in models)
        assert np.isfinite(first)
        # A grid is laid out from rough spreads, so it agrees to its own accuracy, which is poor at a jump.
        rough = 0.05 if name == "bounded below" else 1e-4
        assert second == pytest.approx(first, abs=rough if "Grid" in method.__name__ else 1e-6), method


def log_probs(build, values):
    return jax.jit(jax.vmap(lambda x: operations.log_density(operations.canonical(build()), x)))(values)


def test_a_probability_at_a_point_is_not_added_to_the_density_nor_stretched():
    def rain():
        return dist.Mixture(choice(), [dist.Deterministic(0.0), dist.Exponential(2.0)])

    expected = [np.log(0.3), np.log(0.7) + stats.expon.logpdf(1.0, scale=1.5), -np.inf]
    np.testing.assert_allclose(
        log_probs(lambda: dist.Shifted(rain(), 1, 3), np.array([1.0, 2, 0.5])), expected
    )


def test_a_square_has_both_roots():
    values = np.array([-1.0, 0.3, 4.0])
    found = log_probs(lambda: Transformed(dist.Normal(0.5, 1.0), tfb.Square()), values)
    np.testing.assert_allclose(found, stats.ncx2(1, 0.25).logpdf(values))


def test_shifted_copies_are_independent():
    draws = jax.jit(lambda: dist.Shifted(dist.Laplace([0.0], 1.0), np.zeros(2)).sample(2000, KEY))()
    assert_mean_close(draws[:, 0] * draws[:, 1], 0)


def test_a_transform_with_no_variance_is_not_given_one():
    def variance():
        return marginals.variance(operations.canonical(Transformed(dist.Laplace(0.0, 0.6), tfb.Exp())))

    assert jax.jit(variance)() == np.inf


@pytest.mark.parametrize(
    ("observe", "reason"),
    [
        (lambda x: dist.Blockwise([dist.Normal(x, 1), dist.Cauchy(x, 1)]), "Cauchy, which has no finite"),
        (lambda x: dist.Mixture(choice(), [dist.Uniform(-3, 3), dist.VonMises(x, 9)]), "angles and numbers"),
        (lambda x: Transformed(dist.Poisson(log_rate=x), tfb.Exp()), "transform by Exp, whose mean"),
    ],
)
def test_moments_that_cannot_be_read_are_refused(observe, reason):
    assert reason in jf.filters.ExtendedKalman().obstacle(describe(Written(observe)))


@pytest.mark.parametrize("noise", [lambda: dist.Normal(0.0, 1.0), lambda: dist.StudentT(5.0, 0.0, 1.0)])
def test_a_mean_that_ignores_the_state_is_seen_through_a_scale(noise):
    assert mean_is_blind(
        lambda x: operations.canonical(dist.Shifted(noise(), 0.0, jnp.exp(x))), jnp.zeros(())
    )


def test_a_shifted_bound_rules_out_the_backward_score():
    def score(noise):
        return (
            jf.filters.Bootstrap()
            .specialise(describe(Written(move=lambda x: dist.Shifted(noise(), x))))
            .score
        )

    assert score(lambda: dist.Gamma(1.0, 1.0)) == "path"
    assert score(lambda: dist.Laplace(0.0, 1.0)) == "backward"


def test_a_state_that_may_stay_put_is_kept_from_the_grid():
    model = Written(move=lambda x: dist.Mixture(choice(), [dist.Normal(x, 1.0), dist.Deterministic(x)]))
    able = {type(method).__name__ for method in able_filters(describe(model))}
    assert {"Bootstrap", "GaussianSum", "ExtendedKalman"} <= able
    assert not {"Grid", "EIS", "Mesh"} & able


def test_inflation_by_logits_warns_that_they_are_doubled():
    def law():
        return dist.Inflated(dist.Poisson(2.0), inflated_loc_logits=0.4)

    with pytest.warns(UserWarning, match="half of the log odds"):
        found = log_probs(law, np.zeros(1))
    assert found[0] == pytest.approx(jax.jit(lambda: law().log_prob(0.0))())


@slow
@pytest.mark.parametrize(
    "make",
    [
        *(
            getattr(tfb, name)
            for name in ("Exp", "Expm1", "Log", "Log1p", "NormalCDF", "Reciprocal", "Sigmoid")
        ),
        *(getattr(tfb, name) for name in ("Sinh", "Softplus", "Softsign", "Square", "Tanh", "AbsoluteValue")),
        lambda: tfb.Invert(tfb.Softplus()),
        lambda: tfb.Invert(tfb.Shift(0.3)(tfb.Scale(log_scale=0.4))),
        lambda: tfb.Power(np.float64(3)),
        lambda: tfb.Sigmoid(np.float64(-1), np.float64(2)),
        lambda: tfb.SinhArcsinh(np.float64(0.3), np.float64(1.2)),
        lambda: tfb.WeibullCDF(np.float64(1.3), np.float64(1.2)),
    ],
)
def test_a_bijector_moves_density_levels_and_moments(make):
    exact, x, step = stats.weibull_min(4.0, scale=1.2), np.array([0.6, 1.0, 1.7]), 1e-6
    nodes, weights = np.polynomial.legendre.leggauss(300)
    nodes, weights = 2 * (nodes + 1), weights * exact.pdf(2 * (nodes + 1))
    points = np.concatenate([x, x + step, x - step, nodes])

    @jax.jit
    def everything():
        written = packing.unpack(packing.pack(Transformed(dist.Weibull(4.0, 1.2), make())))
        law, images = operations.canonical(written), written.bijector.forward(jnp.asarray(points))
        asked = operations.log_prob(law, images[:3]), marginals.cdf(law, images[:3])
        return images, *asked, marginals.mean(law), marginals.variance(law)

    images, log_prob, cdf, mean, variance = map(np.asarray, everything())
    slopes, weights = (images[3:6] - images[6:9]) / (2 * step), weights / weights.sum()
    np.testing.assert_allclose(log_prob, exact.logpdf(x) - np.log(np.abs(slopes)), atol=1e-7)
    np.testing.assert_allclose(cdf, np.where(slopes > 0, exact.cdf(x), exact.sf(x)), atol=1e-9)
    assert mean == pytest.approx(weights @ images[9:], abs=1e-6)
    assert variance == pytest.approx(weights @ (images[9:] - mean) ** 2, rel=1e-5)
