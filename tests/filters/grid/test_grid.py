import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Grid
from jaxfilter.storage.streams import put_together, take_apart
from tests.reference import NoisyAR, fine_grid


class HeavyTails(NoisyAR):
    def transition(self, x, u):
        return dist.StudentT(4.0, self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.StudentT(4.0, x, self.noise)


class Squared(NoisyAR):
    def observation(self, x, u):
        return dist.Normal(x**2, self.noise)


class Positive(NoisyAR):
    def initial(self):
        return dist.Gamma(8.0, 8.0)

    def transition(self, x, u):
        return dist.Gamma(8.0, 8.0 / jnp.sqrt(x))


def test_heavy_tails_with_a_shift_and_an_outlier():
    y = NoisyAR().draw(12) + np.array([0, 0, 0, 12, 0, 0, 8, 7, 6, 5, 4, 3])
    exact = fine_grid(
        y,
        np.linspace(-60, 60, 1500),
        stats.norm.pdf,
        lambda new, old: stats.t.pdf(new, 4, 0.8 * old, 0.6),
        lambda y, x: stats.t.pdf(y, 4, x, 0.9),
    )
    result = jf.filter(HeavyTails(), y, Grid(256))
    # Power tails are cut off, and the filter stays silent while an end node holds less than 1e-5.
    np.testing.assert_allclose(result.increments, exact.increments, atol=1e-4)
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-3)


def test_both_of_two_narrow_modes_are_found():
    y = np.array([4.0, 3.0, 2.0])
    exact = fine_grid(
        y,
        np.linspace(-3, 3, 1500),
        stats.norm.pdf,
        lambda new, old: stats.norm.pdf(new, 0.8 * old, 0.6),
        lambda y, x: stats.norm.pdf(y, x**2, 0.06),
    )
    np.testing.assert_allclose(
        jf.filter(Squared(noise=0.06), y, Grid(512)).increments, exact.increments, atol=1e-8
    )
    with pytest.warns(jf.FilterWarning, match="too coarse at index 0"):
        jf.filter(Squared(noise=0.002), y, Grid(512))


def test_a_positive_state_has_the_right_likelihood_and_a_finite_gradient():
    y = np.array([0.5, 1.5, np.nan, 0.2])
    exact = fine_grid(
        y,
        np.linspace(0.005, 10, 1500),
        stats.gamma(8, scale=1 / 8).pdf,
        lambda new, old: stats.gamma.pdf(new, 8, scale=np.sqrt(old) / 8),
        lambda y, x: stats.norm.pdf(y, x, 0.9),
    )
    value, score = jax.jit(jax.value_and_grad(lambda m: jf.log_likelihood(m, y)))(Positive())
    assert value == pytest.approx(exact.log_likelihood, abs=1e-5)
    assert np.isfinite(score.noise)


@pytest.mark.parametrize("level_scale", [0.0, 1e-3])
def test_a_transition_narrower_than_the_grid_keeps_its_moments(level_scale):
    model, y = jf.models.LocalLevel(1.0, level_scale), NoisyAR().draw(20)
    with pytest.warns(jf.FilterWarning, match="too coarse"):
        found = jf.log_likelihood(model, y, Grid())
    # A widened kernel is summed with a relative error of 1e-5.
    assert found == pytest.approx(float(jf.log_likelihood(model, y)), abs=1e-5)


def test_sharp_observations_need_no_more_points():
    model = NoisyAR(noise=1e-5)
    y = model.draw(20)
    assert jf.log_likelihood(model, y, Grid(32)) == pytest.approx(model.exact(y).log_likelihood, abs=1e-7)


def test_mass_at_the_edge_is_reported():
    with pytest.warns(jf.FilterWarning, match="edge of the grid at index 0"):
        jf.log_likelihood(NoisyAR(), NoisyAR().draw(2), Grid(32, width=2))


@pytest.mark.slow
def test_a_learner_whose_grids_were_stored_as_bare_beliefs_goes_on():
    y, learner = NoisyAR().draw(4), jf.learners.SMC2(16, filter=Grid(48))
    settings = {"priors": {"noise": dist.LogNormal(0.0, 0.3)}, "fixed": ["phi", "sigma"]}
    stream = jf.online(NoisyAR(), y[:3], learner, key=jax.random.key(0), **settings)
    parts = take_apart(stream)
    kept = {
        name: x for name, x in parts["arrays"].items() if not name.endswith((".exposure", ".cuts", ".strays"))
    }
    assert len(kept) < len(parts["arrays"])
    older = put_together(**parts | {"arrays": kept})
    assert older.update(y[3]).log_likelihood == stream.update(y[3]).log_likelihood
