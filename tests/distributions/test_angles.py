"""A Gaussian filter's answer does not depend on where the circle is cut."""

import contextlib
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.distributions.catalogue import choice

slow, F = pytest.mark.slow, jf.filters
SCALE, STEP = 0.05, 0.1
PATH = np.pi + STEP * np.array([-2, -1, 0.3, 1, 0.2, -0.5, 0.4, 1.5, 2, 1])
ANGLES = PATH + SCALE * np.random.default_rng(0).normal(size=len(PATH))
ANGLES[3] = np.nan


@pytest.fixture(autouse=True)
def _allow_rank_promotion():
    with jax.numpy_rank_promotion("allow"):
        yield


def cut(angle):
    return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))


class Heading(jf.Model):
    observe: Callable = eqx.field(static=True)
    start: float = 0.3

    def initial(self):
        return dist.Normal(np.pi, self.start)

    def transition(self, x, u):
        return dist.Normal(x, STEP)

    def observation(self, x, u):
        return self.observe(x)


def poor_fit():
    return pytest.warns(jf.FilterWarning, match="fits the angle at index 0 poorly")


def compass(x):
    return dist.VonMises(cut(x), SCALE**-2)


def unwrapped(variance, start=0.3):
    """The linear model whose noise has this variance, for the angles before they were cut."""
    return Heading(lambda x: dist.Normal(x, np.sqrt(variance)), start)


def von_mises(scale):
    return stats.vonmises(scale**-2).expect(np.square)


def wrapped_cauchy(scale):
    return 2 * stats.wrapcauchy(np.exp(-scale)).expect(np.square, lb=0, ub=np.pi)


WAYS = {
    "von Mises": (compass, von_mises(SCALE), 1.0),
    "wrapped Cauchy": (lambda x: dist.WrappedCauchy(cut(x), SCALE), wrapped_cauchy(SCALE), 1.0),
    "shifted": (lambda x: dist.Shifted(dist.VonMises(0.0, SCALE**-2), cut(x)), von_mises(SCALE), 1.0),
    "degrees": (lambda x: dist.Shifted(compass(x), scale=180 / np.pi), von_mises(SCALE), 180 / np.pi),
    "mixture": (
        lambda x: dist.Mixture(choice(), [dist.VonMises(x, 25.0), compass(x)]),
        0.3 * von_mises(0.2) + 0.7 * von_mises(SCALE),
        1.0,
    ),
}


@pytest.mark.parametrize(
    ("way", "method"),
    [
        ("von Mises", F.UnscentedKalman()),
        *(pytest.param(way, F.UnscentedKalman(), marks=slow) for way in list(WAYS)[1:]),
        *(pytest.param(way, F.ExtendedKalman(), marks=slow) for way in list(WAYS)[:2]),
    ],
)
def test_smoothing_across_the_cut_is_smoothing_on_the_line(way, method):
    observe, variance, unit = WAYS[way]
    with poor_fit() if way == "wrapped Cauchy" else contextlib.nullcontext():
        found = jf.smooth(Heading(observe), unit * (ANGLES - 2 * np.pi * (np.pi < ANGLES)), method)
    exact = jf.smooth(unwrapped(variance), ANGLES)
    assert found.log_likelihood + 9 * np.log(unit) == pytest.approx(float(exact.log_likelihood), abs=1e-6)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-7)
    np.testing.assert_allclose(found.variance, exact.variance, rtol=1e-6)


@slow
def test_sigma_points_may_lie_more_than_half_a_turn_apart():
    with poor_fit():
        found = jf.filter(Heading(compass, 2.5), cut(ANGLES), F.UnscentedKalman())
    np.testing.assert_allclose(
        found.mean, jf.filter(unwrapped(von_mises(SCALE), 2.5), ANGLES).mean, atol=1e-7
    )


@slow
def test_only_the_angle_of_a_vector_is_wrapped_in_likelihood_and_residuals():
    distances = 40 * PATH + np.random.default_rng(1).normal(size=len(PATH))
    model = Heading(lambda x: dist.Blockwise([dist.Normal(40 * x, 1.0), compass(x)]))
    line = Heading(lambda x: dist.Normal(x * np.array([40, 1]), np.sqrt([1, von_mises(SCALE)])))
    y = np.column_stack([distances, ANGLES % (2 * np.pi) - 4 * np.pi])
    found = jf.diagnostics.residuals(model, y, F.UnscentedKalman())
    exact = jf.diagnostics.residuals(line, np.column_stack([distances, ANGLES]))
    np.testing.assert_allclose(found.increments, exact.increments, atol=1e-6)
    # These are sums over a few hundred states, and the noise is only nearly normal.
    np.testing.assert_allclose(found.innovations, exact.innovations, atol=0.01)
    np.testing.assert_allclose(found.pit, exact.pit, atol=0.01)


@slow
@pytest.mark.parametrize(("way", "rule"), [("von Mises", "huber"), ("wrapped Cauchy", "gordon-smith")])
def test_the_robust_filter_ignores_the_cut(way, rule):
    observe, method = WAYS[way][0], F.RobustKalman(rule)
    found = jf.filter(Heading(observe), cut(ANGLES), method)
    turned = jf.filter(Heading(lambda x: observe(x - 2)), ANGLES - 2, method)
    assert found.log_likelihood == pytest.approx(turned.log_likelihood)
    np.testing.assert_allclose(found.mean, turned.mean)
    np.testing.assert_array_less(np.abs(found.mean - PATH), 4 * np.sqrt(found.variance))


@slow
def test_a_forecast_across_the_cut_has_the_moments_of_the_line():
    found = jf.forecast(Heading(compass), cut(ANGLES), F.ExtendedKalman())
    exact = jf.forecast(unwrapped(von_mises(SCALE)), ANGLES)
    np.testing.assert_allclose(found.mean, cut(exact.mean), atol=1e-3)
    np.testing.assert_allclose(found.variance, exact.variance, rtol=0.01)
