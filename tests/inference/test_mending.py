"""A filter that was chosen automatically gives way to a better one in every verb."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import Status
from jaxfilter.filters import Bootstrap, ErrorGrid, Grid, Kalman
from jaxfilter.inference.mending import MOST_RUNS, Choice, mended, retries
from jaxfilter.inference.selection import prepare
from tests.reference import NoisyAR, fine_grid

PHI, SIGMA = 0.98, 0.15
VOLATILITY, WIDER = jf.models.StochasticVolatility(PHI, SIGMA, 1.0), Grid(256, width=16)
FIXED = Grid(80, width=6.5, moving=False)
LIVELY = np.random.default_rng(0).normal(size=40)
QUIET = 0.002 * LIVELY


def exact_volatility(y, beta=1.0):
    return fine_grid(
        y,
        np.linspace(-24, 8, 500),
        stats.norm(0, SIGMA / np.sqrt(1 - PHI**2)).pdf,
        lambda new, old: stats.norm.pdf(new, PHI * old, SIGMA),
        lambda y, x: stats.norm.pdf(y, 0, beta * np.exp(x / 2)),
    )


def status(warning=0, time=0, code=0):
    return Status(*map(np.asarray, np.broadcast_arrays(code, np.where(code, 9, -1), warning, time)))


def scripted(statuses, choice=None, first=Grid()):  # noqa: B008
    """Mend runs whose statuses are given by their filters."""
    problem = prepare(VOLATILITY, QUIET, first, None, None)
    return mended(lambda p: (p.method, statuses(p.method)), problem, choice or Choice(None))


def test_a_sure_or_a_named_filter_runs_once():
    assert scripted(lambda _: status()).tried == (Grid(),)
    assert scripted(lambda _: status(Code.GRID_TAIL), Choice(Grid())).tried == (Grid(),)


def test_each_doubt_gets_its_own_remedy():
    def run(method):
        return status(Code.GRID_TAIL if method.width < 16 else Code.GRID_COARSE * (method.num_points < 512))

    assert scripted(run).tried == (Grid(), WIDER, Grid(512, width=16))


def test_when_all_fail_the_run_that_was_sure_for_longest_is_kept():
    def run(method):
        return status(Code.GRID_TAIL, 20) if method == Grid() else status(Code.GRID_COARSE, 3)

    found = scripted(run)
    assert found.result == Grid() and 1 < len(found.tried) <= MOST_RUNS
    with pytest.warns(jf.FilterWarning, match="index 20.*num_points=1024, width=16.0. did no better"):
        found.warn()


def test_a_fixed_grid_in_doubt_is_never_kept_or_mentioned():
    def run(method):
        return status(Code.GRID_COARSE, 30) if not method.moving else status(Code.WIDE_ANGLE, 3)

    found = scripted(run, first=None)
    assert found.tried == (FIXED, Grid(192, moving=False), Grid()) and found.result == Grid()
    with pytest.warns(jf.FilterWarning, match="particle filter.$"):
        found.warn()


@pytest.mark.parametrize(
    ("trouble", "tried"),
    [
        (status(Code.GRID_MUST_MOVE), (Grid(),)),
        (status(code=Code.NOT_A_NUMBER), (Grid(),)),
        (status(Code.GRID_COARSE, code=Code.INVALID_PARAMETER), ()),
    ],
)
def test_a_fixed_grid_gives_way_at_once_unless_the_arguments_are_at_fault(trouble, tried):
    assert scripted(lambda method: status() if method.moving else trouble, first=None).tried == (
        FIXED,
        *tried,
    )


def test_a_successor_that_fails_is_not_kept():
    found = scripted(lambda method: status(Code.GRID_TAIL) if method == Grid() else status(code=4))
    assert found.result == Grid()


def test_a_successor_needs_its_key_and_a_model_that_it_can_serve():
    class Hopeful(Grid):
        options: ClassVar = (Kalman(), "Bootstrap")

        def _successors(self, doubt, structure):
            return self.options

    def run(problem):
        return problem.key, status(Code.GRID_EDGE * isinstance(problem.method, Hopeful))

    problem = dataclasses.replace(prepare(VOLATILITY, QUIET, None, None, None), method=Hopeful())
    assert mended(run, problem, Choice(None)).tried == (Hopeful(),)
    found = mended(run, problem, Choice(None, jax.random.key(1)))
    assert isinstance(found.problem.method, Bootstrap) and found.result == jax.random.key(1)


def test_only_the_doubted_members_of_a_batch_run_again():
    first = status(np.array([0, Code.GRID_TAIL, Code.GRID_COARSE, Code.GRID_TAIL]))
    problem = prepare(VOLATILITY, QUIET, Grid(), None, None)
    found = retries(lambda _, members: (None, status(0 * members)), problem, first, Choice(None))
    assert [(r.problem.method, list(r.members)) for r in found] == [(Grid(256), [2]), (WIDER, [1, 3])]


def test_a_lost_tail_is_mended_and_under_jit_reported():
    exact, result = exact_volatility(QUIET), jf.filter(VOLATILITY, QUIET)
    assert result.method == WIDER
    np.testing.assert_allclose(result.increments, exact.increments, atol=1e-4)
    with pytest.warns(jf.FilterWarning, match="beyond the edge of the grid"):
        named = jf.filter(VOLATILITY, QUIET, Grid())
    assert named.method == Grid() and abs(named.log_likelihood - exact.log_likelihood) > 0.5


@pytest.mark.slow
def test_the_doubt_comes_before_the_loss_matters():
    run = jax.jit(lambda y: jf.filter(VOLATILITY, y, keep_beliefs=False))
    doubted = []
    for scale in np.geomspace(1, 1e-3, 16):
        result = run(scale * LIVELY)
        loss = np.cumsum(exact_volatility(scale * LIVELY).increments - result.increments)
        doubted.append(bool(result.status.warning))
        sure = loss[: int(result.status.warning_time)] if doubted[-1] else loss
        assert np.abs(sure).max() < 1e-3 and (not doubted[-1] or loss.max() > 1e-5)
    assert doubted[-1] and not doubted[0]


@pytest.mark.slow
def test_zeros_have_their_closed_form():
    times = np.arange(120)
    covariance = PHI ** abs(times[:, None] - times) * SIGMA**2 / (1 - PHI**2)
    exact = -60 * np.log(2 * np.pi) + covariance.sum() / 8
    assert jf.log_likelihood(VOLATILITY, np.zeros(120)) == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_the_verbs_that_run_once(tmp_path):
    exact = exact_volatility(QUIET)
    smoothed, ahead = jf.smooth(VOLATILITY, QUIET), jf.forecast(VOLATILITY, QUIET)
    residuals, stream = jf.diagnostics.residuals(VOLATILITY, QUIET), jf.online(VOLATILITY, QUIET[:-1])
    assert smoothed.method == ahead.method == residuals.method == stream.method == WIDER
    assert smoothed.mean[-1] == pytest.approx(exact.mean[-1], abs=1e-4)
    np.testing.assert_allclose(residuals.increments, exact.increments, atol=1e-4)
    jf.save(stream, tmp_path / "stream.json")
    after = jf.load(tmp_path / "stream.json").update(QUIET[-1])
    assert after.method == WIDER and after.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)

    score = jax.grad(jf.log_likelihood)(VOLATILITY, QUIET).beta
    up, down = (exact_volatility(QUIET, 1 + step).log_likelihood for step in (1e-4, -1e-4))
    assert score == pytest.approx((up - down) / 2e-4, abs=1e-3)


@pytest.mark.slow
def test_a_backtest_moves_on_at_the_origin_that_needs_it():
    found = jf.backtest(VOLATILITY, QUIET, start=5, fit=False)
    scores = found.to_frame()["logarithmic"].to_numpy()
    np.testing.assert_allclose(np.abs(scores), np.abs(exact_volatility(QUIET).increments[5:]), atol=2e-3)


@pytest.mark.slow
def test_cells_and_replications():
    betas = [0.002, 1.0]
    exact = [exact_volatility(QUIET, beta).log_likelihood for beta in betas]
    surface = jf.likelihood_grid(VOLATILITY, QUIET, grid={"beta": betas})
    np.testing.assert_allclose(surface.values, exact, atol=1e-4)
    table = jf.study(
        VOLATILITY, y=QUIET, grid={"beta": betas}, key=jax.random.key(0), num_replications=1, fit=False
    )
    np.testing.assert_allclose(table["mean"], exact, atol=1e-4)
    assert surface.method == WIDER and not table["doubts"].any()


class Offset(jf.Model):
    """A volatility with a mean, so that a fit cannot escape from a quiet series."""

    mean: float = jf.param()

    def initial(self):
        return dist.Normal(0.0, SIGMA / np.sqrt(1 - PHI**2))

    def transition(self, x, u):
        return dist.Normal(PHI * x, SIGMA)

    def observation(self, x, u):
        return dist.Normal(self.mean, jnp.exp(x / 2))


@pytest.mark.slow
def test_the_estimators():
    def height(mean):
        return exact_volatility(QUIET - mean).log_likelihood

    best = optimize.minimize_scalar(lambda mean: -height(mean), (-1e-3, 1e-3), tol=1e-4)
    model, key = Offset(0.0), jax.random.key(0)
    fit, panel = jf.fit(model, QUIET), jf.fit_panel(model, [LIVELY, QUIET])
    assert (fit.method, panel.fits[0].method, panel.fits[1].method) == (WIDER, FIXED, WIDER)
    pooled = jf.fit_panel(model, [QUIET, QUIET], shared=True).fits[0]
    profile = jf.profile(model, QUIET, parameter="mean")
    study = jf.study(model, y=QUIET, key=key, num_replications=1).set_index("quantity")
    found = [each.log_likelihood for each in (fit, panel.fits[1], pooled)]
    np.testing.assert_allclose(
        [*found, profile.maximum, study["mean"]["log_likelihood"]], -best.fun, atol=1e-3
    )
    np.testing.assert_allclose([height(end) for end in profile.interval], -best.fun - 1.92, atol=0.03)


@pytest.mark.slow
def test_bands_mend_the_blocks_that_the_whole_series_does_not_show():
    bands = jf.forecast_bands(Offset(0.0), QUIET, block_sizes=30, num_blocks=2, points=[-0.01, 0.0, 0.01])
    exact = exact_volatility(np.append(QUIET, 0.0) - bands.fit.params["mean"]).increments[-1]
    assert np.log(bands.density[1]) == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_a_posterior_reports_the_doubts_of_a_named_grid():
    priors = {"mean": dist.Normal(0.0, 0.01)}
    settings = {"num_samples": 30, "num_warmup": 0, "num_chains": 1, "key": jax.random.key(0)}
    with pytest.warns(jf.FitWarning) as caught:
        jf.sample_posterior(Offset(0.0), QUIET, Grid(), priors=priors, **settings)
    assert any("beyond the edge of the grid" in str(each.message) for each in caught)


class Squared(NoisyAR):
    def observation(self, x, u):
        return dist.Normal(x**2, self.noise)


@pytest.mark.slow
def test_two_sharp_modes_get_a_finer_grid():
    model, y = Squared(noise=0.05), np.array([4.0, 3.0, 0.02, 2.0])
    exact = fine_grid(
        y,
        np.linspace(-3, 3, 1500),
        stats.norm.pdf,
        lambda new, old: stats.norm.pdf(new, 0.8 * old, 0.6),
        lambda y, x: stats.norm.pdf(y, x**2, 0.05),
    )
    assert "too coarse" in jax.jit(jf.filter)(model, y).status.message
    np.testing.assert_allclose(jf.filter(model, y).increments, exact.increments, atol=1e-4)
    with pytest.warns(jf.FilterWarning, match="index 2 is near a turning point"):
        jf.filter(model, y, ErrorGrid())


class Bent(NoisyAR):
    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * jnp.sin(x), self.sigma)


@pytest.mark.slow
def test_a_noise_that_vanishes_is_a_boundary():
    # Changes that persist leave no room for noise, and without it the likelihood has a closed form.
    y = np.sin(np.arange(40) / 3)
    errors = y[1:] - 0.8 * np.sin(y[:-1])
    exact = stats.norm.logpdf(y[0]) + stats.norm.logpdf(errors, 0, np.sqrt(np.mean(errors**2))).sum()
    for noise in (0.3, 1e-12):
        with pytest.warns(jf.FitWarning, match="boundary"):
            fit = jf.fit(Bent(noise=noise), y, fixed=["phi"])
        assert fit.on_boundary == ("noise",) and fit.log_likelihood == pytest.approx(exact, abs=1e-3)
    assert isinstance(fit.method, ErrorGrid)
