"""The mesh filter and its smoother where an even grid fails."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import run
from jaxfilter.filters.mesh.audit import TOLERANCE
from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.filters.mesh.smoother import mesh_smoother
from jaxfilter.inference.selection import prepare
from tests.reference import assert_mean_close, central_score

LENGTH = 40
NOISE = 8 * np.tanh(np.random.default_rng(0).standard_cauchy(LENGTH) / 8) + 1e-3 * np.arange(LENGTH)


class CauchyLevel(jf.Model):
    noise: float = jf.param(jf.positive)
    level: float = jf.param(jf.non_negative)

    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Shifted(dist.Cauchy(0.0, 1.0), x, self.level)

    def observation(self, x, u):
        return dist.Cauchy(x, self.noise)


def by_residues(model, y):
    """The exact log-likelihood: the density is the real part of a sum of poles, and stays one."""
    import mpmath

    with mpmath.workdps(60 + 20 * len(y)):
        noise, level = mpmath.mpf(float(model.noise)), mpmath.mpf(float(model.level))
        poles, weights = [mpmath.mpc(y[0], noise)], [mpmath.mpc(1)]
        for value in y[1:]:
            poles, new = [pole + 1j * level for pole in poles], mpmath.mpc(value, noise)
            if np.isnan(value):
                continue
            at_new = sum(
                w / (new - p) - w.conjugate() / (new - p.conjugate())
                for w, p in zip(weights, poles, strict=True)
            )
            weights = [
                w * noise / mpmath.pi / ((p - value) ** 2 + noise**2)
                for w, p in zip(weights, poles, strict=True)
            ]
            poles, weights = [*poles, new], [*weights, at_new / (2j * mpmath.pi)]
        return float(mpmath.log(sum(weights).real))


def disturbed(outlier=0.0, shift=0.0, gap=0):
    y = NOISE + shift * (np.arange(LENGTH) >= 15)
    y[8] += outlier
    y[25 : 25 + gap] = np.nan
    return y


@eqx.filter_jit
def value_and_doubt(model, y, num_points):
    found = run(prepare(model, y, Mesh(num_points), None, None))
    return found.log_likelihood, found.status.warning


def assert_exact_or_refined(model, y, exact, most):
    """A clean status keeps its promise, and more points give one. Returns how many it took."""
    for num_points in (128, 256, 512, 1024):
        value, doubt = value_and_doubt(model, y, num_points)
        if not doubt:
            break
        assert doubt == Code.GRID_COARSE
        assert num_points < most
    assert value == pytest.approx(exact, abs=TOLERANCE)
    return num_points


score_of = eqx.filter_jit(jax.grad(lambda model, y: jf.log_likelihood(model, y, Mesh(256))))


@pytest.mark.parametrize("level", [0.0, 1e-12, 1e-4, 0.2, 50.0])
@pytest.mark.parametrize(
    "y", [disturbed(gap=5), disturbed(outlier=1e8), disturbed(shift=40), disturbed(-1e3, 1e6)], ids=range(4)
)
def test_exact_under_shifts_and_outliers_at_any_level_scale(level, y):
    model = CauchyLevel(1.0, level)
    assert_exact_or_refined(model, y, by_residues(model, y), most=256)
    assert np.isfinite(jax.tree.leaves(score_of(model, y))).all()


@pytest.mark.parametrize("level", [1e-3, 0.2])
def test_score(level):
    model, y = CauchyLevel(1.0, level), disturbed(-1e3, 1e6, gap=2)
    score = score_of(model, y)
    expected = central_score(lambda m: by_residues(m, y), model, step=1e-6)
    np.testing.assert_allclose([score.noise, score.level], expected, rtol=1e-4)


class SlowLevel(CauchyLevel):
    def transition(self, x, u):
        return dist.Normal(x, self.level)

    def observation(self, x, u):
        return dist.StudentT(5.0, x, self.noise)


def on_an_even_grid(model, y):
    """Nodes closer than the steps are wide, and floats that hold the deepest tail, make the sum exact."""
    level, gap = float(model.level), 0.02
    nodes = np.arange(y.min() - 30, y.max() + 30, gap)
    reach = int(37 * level / gap)
    kernel = stats.norm.pdf(np.arange(-reach, reach + 1) * gap, 0, level) * gap
    masses = stats.t.pdf(y[0] - nodes, 5).astype(np.longdouble) * gap
    for value in y[1:]:
        masses = np.convolve(masses, kernel, "same") * stats.t.pdf(value - nodes, 5)
    return float(np.log(masses.sum()))


@pytest.mark.slow
@pytest.mark.parametrize(("level", "fewest", "most"), [(0.05, 256, 1024), (0.1, 256, 512), (0.5, 128, 128)])
def test_a_level_dragged_into_its_tail_is_doubted_until_the_mesh_is_fine_enough(level, fewest, most):
    draws = np.random.default_rng(0)
    model, y = SlowLevel(1.0, level), np.cumsum(draws.normal(0, 0.5, 200)) + draws.standard_t(5, 200)
    assert assert_exact_or_refined(model, y, on_an_even_grid(model, y), most) >= fewest


def test_refuses_what_it_cannot_integrate():
    class Kinked(CauchyLevel):
        def observation(self, x, u):
            return dist.Laplace(x, self.noise)

    with pytest.raises(ValueError, match="Laplace density is not known to be smooth"):
        jf.filter(Kinked(1.0, 1.0), NOISE, Mesh())
    with pytest.raises(ValueError, match="noise of its observation is not additive"):
        jf.filter(jf.models.StochasticVolatility(0.9, 0.3, 1.0), NOISE, Mesh())


@eqx.filter_jit
def smooth(model, y):
    _, beliefs, paths = mesh_smoother(prepare(model, y, Mesh(256), None, None), 64, jax.random.key(0))
    return jax.vmap(lambda belief: (belief.mean(), belief.variance()))(beliefs), paths


def test_smoother_matches_a_fine_grid_across_a_shift_and_gaps():
    y = disturbed(15.0, 20.0, gap=2)[5:30]
    y[[0, 10, -1]] = np.nan
    nodes = np.linspace(-200, 220, 3361)
    kernel = stats.cauchy.pdf(nodes[:, None], nodes[None, :], 0.5)
    likelihoods = np.nan_to_num(stats.cauchy.pdf(y[:, None], nodes[None, :]), nan=1.0)
    past, future = np.ones((2, len(y), len(nodes)))
    for t in range(1, len(y)):
        past[t] = kernel @ (past[t - 1] * likelihoods[t - 1])
        future[-t - 1] = kernel @ (future[-t] * likelihoods[-t])
    weights = special.softmax(np.log(past * likelihoods * future), axis=1)
    (mean, _), paths = smooth(CauchyLevel(1.0, 0.5), y)
    # Before the first observation and after the last, a Cauchy level has no mean.
    np.testing.assert_allclose(mean[1:-1], (weights @ nodes)[1:-1], atol=1e-4)
    assert_mean_close(paths[:, 2:-2], (weights @ nodes)[2:-2])


def test_smoother_of_a_constant_level_is_the_last_filter_at_all_times():
    y = disturbed(1e6)[5:30]
    nodes = np.linspace(-10, 10, 2001)
    expected = special.softmax(stats.cauchy.logpdf(y[:, None], nodes[None, :]).sum(axis=0)) @ nodes
    (mean, _), paths = smooth(CauchyLevel(1.0, 0.0), y)
    np.testing.assert_allclose(mean, expected, atol=1e-5)
    np.testing.assert_allclose(np.ptp(paths, axis=1), 0, atol=1e-12)
