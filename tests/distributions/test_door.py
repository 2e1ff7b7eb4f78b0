"""TensorFlow Probability's distributions keep full precision, and ours agree with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.distributions import operations, tfp
from jaxfilter.numerics import noise
from tests.reference import NoisyAR, assert_mean_close, keys

tfd, tfb = tfp.library().distributions, tfp.library().bijectors

LAWS = {
    "normal": (lambda d: d.Normal(0.1, 0.3), stats.norm(0.1, 0.3).logpdf),
    "integers": (lambda d: d.StudentT(3, 0, 2), stats.t(3, 0, 2).logpdf),
    "gamma": (lambda d: d.Gamma(2.1, 0.7), stats.gamma(2.1, scale=1 / 0.7).logpdf),
    "bijector": (
        lambda d: d.TransformedDistribution(d.Normal(0.0, 0.3), tfb.Chain([tfb.Exp(), tfb.Shift(0.1)])),
        stats.lognorm(0.3, scale=np.exp(0.1)).logpdf,
    ),
    "mixture": (
        lambda d: d.MixtureSameFamily(d.Categorical(probs=[0.9, 0.1]), d.Normal(0.1, [0.3, 3.0])),
        lambda x: np.log(0.9 * stats.norm.pdf(x, 0.1, 0.3) + 0.1 * stats.norm.pdf(x, 0.1, 3)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_python_numbers_lose_no_digits(name):
    build, expected = LAWS[name]
    value = jnp.array(0.7)
    assert build(dist).log_prob(value) == pytest.approx(expected(0.7), rel=1e-13)
    assert operations.canonical(build(tfd)).log_prob(value) == pytest.approx(expected(0.7), rel=1e-13)


def test_a_model_of_raw_distributions_is_exact():
    class Raw(NoisyAR):
        def initial(self):
            return tfd.Normal(0.0, 1.0)

        def observation(self, x, u):
            return tfd.Normal(x, 0.9)

    y = NoisyAR().draw(10)
    assert jf.log_likelihood(Raw(), y) == pytest.approx(NoisyAR().exact(y).log_likelihood, rel=1e-13)


def test_raw_distributions_combine_inside_a_model_and_are_untouched_outside():
    class Combined(NoisyAR):
        def transition(self, x, u):
            return tfd.TransformedDistribution(tfd.Normal(0.0, 0.3), tfb.Shift(x))

        def observation(self, x, u):
            return tfd.Mixture(tfd.Categorical(probs=[0.9, 0.1]), [tfd.Normal(x, 0.3), tfd.Normal(0.1, 3.0)])

    x = jnp.array(0.1)
    assert transition_of(Combined(), x, None).log_prob(0.7) == pytest.approx(
        LAWS["normal"][1](0.7), rel=1e-13
    )
    assert observation_of(Combined(), x, None).log_prob(0.7) == pytest.approx(
        LAWS["mixture"][1](0.7), rel=1e-13
    )
    assert tfd.Normal(0.0, 1.0).dtype == np.float32


def test_constructors_behave_like_classes(float32):
    law = dist.Normal(0, 1)
    assert law.dtype == np.float32
    assert isinstance(law, dist.Normal)
    assert isinstance(law, tfd.Normal)
    assert not isinstance(law, dist.Cauchy)
    with pytest.raises(AttributeError, match="no distribution 'Nromal'"):
        dist.Nromal  # noqa: B018


@pytest.mark.parametrize(
    ("law", "value"),
    [("Exponential", -1.0), ("Poisson", 1.5), ("Poisson", -1.0), ("Chi2", -1.0), ("Bernoulli", 2.0)],
)
def test_values_outside_the_support_are_impossible(law, value):
    assert operations.log_density(getattr(dist, law)(0.5), jnp.array(value)) == -np.inf


def test_every_multivariate_normal_has_the_same_marginals():
    mean, factor = np.array([1.0, 2.0, 3.0]), np.array([[1.0, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.7]])
    covariance, value, seen = factor @ factor.T, np.array([0.3, 9.0, 2.0]), np.array([True, False, True])
    expected = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(value[seen])
    for law in (dist.MultivariateNormal(mean, covariance), tfd.MultivariateNormalTriL(mean, factor)):
        assert operations.log_density(operations.canonical(law), value, seen) == pytest.approx(expected)


def test_a_singular_normal_can_be_sampled():
    covariance = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 0]])
    draws = np.asarray(dist.MultivariateNormal(0.0, covariance).sample(4000, keys(1)[0]))
    assert_mean_close(draws[:, :, None] * draws[:, None, :], covariance)


def test_shifted_with_a_negative_scale():
    law, exact = dist.Shifted(dist.Gumbel(0.0, 1.0), 2.0, -3.0), stats.gumbel_l(2, 3)
    assert law.log_prob(1.0) == pytest.approx(exact.logpdf(1.0))
    assert law.cdf(1.0) == pytest.approx(exact.cdf(1.0))
    assert law.quantile(0.2) == pytest.approx(exact.ppf(0.2))
    assert_mean_close(law.sample(4000, keys(1)[0]), exact.mean())


def test_the_generator_is_threefry():
    key, counters = jax.random.key(7), jnp.arange(8, dtype=jnp.uint32)
    expected = threefry_2x32(jax.random.key_data(key), counters)
    np.testing.assert_array_equal(jnp.concatenate(noise.threefry(key, counters[:4], counters[4:])), expected)


def test_streams_are_independent_and_normal():
    first, second = (np.asarray(noise.normal(keys(1)[0], (50_000,), stream)) for stream in (0, 1))
    assert stats.kstest(first, "norm").pvalue > 1e-5
    assert_mean_close(np.column_stack([first * second, first * np.roll(first, 1)]), 0)


def test_normal_quantile():
    p = np.concatenate([[0.0, 1.0], np.logspace(-300, -1, 200), np.linspace(0.01, 0.999, 201)])
    np.testing.assert_allclose(noise.normal_quantile(p), special.ndtri(p), rtol=1e-14, atol=1e-15)
    assert jax.grad(noise.normal_quantile)(0.2) == pytest.approx(1 / stats.norm.pdf(special.ndtri(0.2)))


def test_tensorflow_probability_still_needs_our_patch():
    assert tfp.ignores_float64(), "It now follows JAX's float type: remove default_floats from tfp.py."


def test_the_patch_is_left_out_where_it_is_not_needed(monkeypatch):
    from tensorflow_probability.substrates.jax.internal import dtype_util

    monkeypatch.setattr(dtype_util, "common_dtype", before := dtype_util.common_dtype)
    monkeypatch.setattr(tfp, "_redirect_float32_hints", tfp._redirect_float32_hints.__wrapped__)
    with jax.enable_x64(False), tfp.default_floats():
        assert dtype_util.common_dtype is before
    with monkeypatch.context() as mended:
        mended.setattr(tfp, "ignores_float64", lambda: False)
        with tfp.default_floats():
            assert dtype_util.common_dtype is before
    with tfp.default_floats():
        assert dtype_util.common_dtype is not before
