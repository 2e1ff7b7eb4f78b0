"""The likelihood of a model with normal shocks, which the default first takes from even nodes."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.driver import likelihood
from jaxfilter.filters import Mesh
from jaxfilter.inference.selection import prepare
from tests.reference import central_score, fine_grid


class Level(jf.Model):
    shock: float = jf.param(jf.positive, default=0.5)
    noise: float = jf.param(jf.positive, default=1.0)
    phi: float = 1.0
    gain: float = -2.0

    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.shock)

    def observation(self, x, u):
        return dist.StudentT(4.0, self.gain * x + 1, self.noise)

    def first(self, x):
        return np.full_like(x, abs(self.gain))

    def exact(self, y):
        shock, noise, phi, gain = map(float, (self.shock, self.noise, self.phi, self.gain))
        return fine_grid(
            y[np.argmax(np.isfinite(y)) :] if type(self) is Level else y,
            np.linspace(-25, 25, 700),
            self.first,
            lambda new, old: stats.norm.pdf(new, phi * old, shock),
            lambda y, x: stats.t.pdf(y, 4, gain * x + 1, noise),
        ).log_likelihood


class Anchored(Level):
    def initial(self):
        return dist.Normal(0.0, 0.5)

    def first(self, x):
        return stats.norm.pdf(x, 0, 0.5)


_RNG = np.random.default_rng(0)
Y = _RNG.normal(size=20).cumsum() + _RNG.standard_t(4, 20) + 12 * (np.arange(20) == 9)
Y[[0, 1, 3, 19]] = np.nan


def quickly(model, y):
    """The first filter's likelihood and status."""
    increments, status = prepare(model, y, None, None, None, totals=True).solved(likelihood)
    return np.asarray(increments)[: len(y)], status


def test_a_flat_prior_with_gaps_and_an_outlier():
    increments, status = quickly(Level(), Y)
    assert not status.warning and increments.sum() == pytest.approx(Level().exact(Y), abs=1e-6)
    assert not increments[[0, 1, 2, 3, 19]].any()


def test_a_clean_status_means_the_right_value():
    rng, clean = np.random.default_rng(1), []
    for _ in range(24):
        model = Anchored(*10 ** rng.uniform(-0.9, 0.3, 2), phi=rng.choice([1.0, 0.9, 0.0]))
        y = Y / rng.choice([1, 8]) + rng.choice([0, 25])
        increments, status = quickly(model, y)
        clean.append(not status.warning)
        assert status.warning or increments.sum() == pytest.approx(model.exact(y), abs=2e-5)
    assert any(clean) and not all(clean)


@pytest.mark.slow
def test_the_score_and_a_fit():
    score = jax.grad(jf.log_likelihood)(Level(), Y)
    np.testing.assert_allclose(
        list(score.params.values()), central_score(lambda m: m.exact(Y), Level()), atol=1e-5
    )
    fit = jf.fit(Level(), Y)
    assert fit.method == Mesh() and fit.log_likelihood == pytest.approx(fit.model.exact(Y), abs=1e-6)


@pytest.mark.slow
def test_a_narrow_shock_goes_to_the_mesh():
    model = Level(shock=0.01)
    assert quickly(model, Y)[1].warning
    assert jf.log_likelihood(model, Y) == jf.log_likelihood(model, Y, Mesh())


@pytest.mark.slow
def test_a_study_resumes(tmp_path):
    model = Anchored()
    settings = {"key": jax.random.key(0), "raw": True, "checkpoint": tmp_path}
    first = jf.study(model, 40, num_replications=2, **settings)
    again = jf.study(model, 40, num_replications=3, **settings)
    assert again[again["replication"] < 2]["estimate"].tolist() == first["estimate"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Mesh()], ids=repr)
def test_the_second_derivative(method):
    slope = jax.grad(lambda shock: jf.log_likelihood(Level(shock), Y[:8], method))
    low, middle, high = (Level(0.3 + step).exact(Y[:8]) for step in (-1e-4, 0, 1e-4))
    found = jax.jit(lambda shock: jax.jvp(slope, (shock,), (1.0,))[1])(0.3)
    assert found == pytest.approx((low - 2 * middle + high) / 1e-8, rel=1e-3)
