"""The grid that stays in place, and the default that tries it first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.filters import Grid
from jaxfilter.filters.grid import method as grid
from jaxfilter.inference.selection import prepare
from tests.reference import NoisyAR, assert_mean_close, central_score, fine_grid

FIXED = Grid(80, width=6.5, moving=False)


class Volatility(NoisyAR):
    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.Normal(0.0 if u is None else u["observation"], self.noise * jnp.exp(x / 2))

    def exact(self, y, reach=12):
        phi, sigma, noise = map(float, self.params.values())
        deviation = sigma / np.sqrt(1 - phi**2)
        return fine_grid(
            y,
            np.linspace(-reach, reach, 400) * deviation,
            stats.norm(0, deviation).pdf,
            lambda new, old: stats.norm.pdf(new, phi * old, sigma),
            lambda y, x: stats.norm.pdf(y, 0, noise * np.exp(x / 2)),
        )


class Pushed(Volatility):
    transition = NoisyAR.transition


class Walk(Volatility):
    def transition(self, x, u):
        return dist.Normal(x + self.phi, self.sigma)


class Threshold(Volatility):
    def transition(self, x, u):
        return dist.Normal(jnp.where(x > 0, self.phi, 0.0), self.sigma)


MODEL = Volatility(0.95, 0.25, 0.8)
Y = np.exp(NoisyAR(0.95, 0.25, 1e-9).draw(40) / 2) * np.random.default_rng(1).normal(size=40)
Y[[0, 17]] = np.nan
INPUTS = {"state": np.sin(np.arange(40.0)) / 10, "observation": np.cos(np.arange(40.0))}


@pytest.mark.parametrize(
    ("kind", "inputs", "expected"),
    [
        (Volatility, None, FIXED),
        (Volatility, INPUTS, FIXED),
        (Pushed, None, FIXED),
        (Pushed, INPUTS, Grid()),
        (Walk, None, Grid()),
        pytest.param(Threshold, None, Grid(), marks=pytest.mark.slow),
    ],
)
def test_the_default_stays_in_place_if_the_transition_does(kind, inputs, expected):
    assert prepare(kind(), Y, None, None, inputs).method == expected


def test_callers_that_cannot_run_again_get_the_moving_grid():
    assert jax.eval_shape(lambda: jf.filter(MODEL, Y)).method == Grid()
    assert jf.online(MODEL)._setup.blank_problem(None).method == Grid()


def test_a_flat_prior_is_refused():
    with pytest.raises(ValueError, match="cannot cover a flat prior"):
        jf.filter(jf.models.LocalLevel(1.0, 0.5), Y, FIXED)


def test_it_agrees_with_a_fine_grid():
    result, exact = jf.filter(MODEL, Y), MODEL.exact(Y)
    assert result.method == FIXED
    np.testing.assert_allclose(result.increments, exact.increments, atol=1e-7)
    np.testing.assert_allclose([result.mean, result.variance], [exact.mean, exact.variance], atol=1e-7)


def test_a_plain_likelihood_gives_way_too():
    model = MODEL.replace(phi=0.0, noise=0.1)
    assert jf.log_likelihood(model, Y) == pytest.approx(model.exact(Y, 24).log_likelihood, abs=1e-6)


def test_the_score_is_right_under_grad():
    score = jax.grad(jf.log_likelihood)(MODEL, Y)
    expected = central_score(lambda model: model.exact(Y).log_likelihood, MODEL)
    np.testing.assert_allclose(list(score.params.values()), expected, atol=1e-5)


@jax.jit
@jax.vmap
def run_each(values, y):
    result = jf.filter(NoisyAR(*values), y, FIXED, keep_beliefs=False)
    return result.log_likelihood, result.status.warning


def test_a_clean_status_means_the_right_value():
    rng = np.random.default_rng(0)
    phi = (1 - 10 ** rng.uniform(-3, 0, 60)) * rng.choice([-1, 1], 60)
    values = np.column_stack([phi, 10 ** rng.uniform(-1.5, 0.5, (60, 2))])
    series = [NoisyAR(*row).draw(20, seed) * (1 + seed % 3) for seed, row in enumerate(values)]
    found, doubts = run_each(values, np.array(series))
    errors = np.abs(
        found
        - np.array([NoisyAR(*row).exact(y).log_likelihood for row, y in zip(values, series, strict=True)])
    )
    assert set(doubts.tolist()) == {Code.OK, Code.GRID_COARSE, Code.GRID_TAIL, Code.GRID_MUST_MOVE}
    assert errors[doubts == 0].max() < 1e-5


def test_a_shock_narrower_than_the_spacing_creates_no_mass():
    # With a nearly flat observation, the likelihood is its peak density times the chain's total mass.
    values = np.column_stack([1 - np.geomspace(1e-2, 1e-9, 60), np.full(60, 1e-6), np.ones(60)])
    found, doubts = run_each(values, np.zeros((60, 20)))
    excess = found - 20 * stats.norm.logpdf(0)
    assert np.all(doubts != 0) and excess.min() > -0.01 and excess.max() < 1e-12


@pytest.mark.slow
def test_under_jit_and_vmap_the_default_is_right_either_way():
    models = [MODEL, MODEL.replace(phi=0.0, noise=0.1)]
    exact = [model.exact(Y, 24).log_likelihood for model in models]
    scores = [central_score(lambda model: model.exact(Y, 24).log_likelihood, each, 1e-7) for each in models]
    rows = np.array([list(model.params.values()) for model in models])
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda row: jf.log_likelihood(Volatility(*row), Y))))
    for members in ([0, 0], [0, 1]):
        values, gradients = run(rows[members])
        np.testing.assert_allclose(values, np.take(exact, members), atol=1e-6)
        np.testing.assert_allclose(gradients, np.take(scores, members, 0), rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_and_float32():
    def exact(phi):
        return MODEL.replace(phi=phi).exact(Y).log_likelihood

    def found(phi):
        return jf.log_likelihood(MODEL.replace(phi=phi), Y, FIXED)

    bend = (exact(0.9501) - 2 * exact(0.95) + exact(0.9499)) / 1e-8
    assert jax.jit(jax.hessian(found))(0.95) == pytest.approx(bend, rel=1e-4)
    wanted = exact(0.95), (exact(0.9501) - exact(0.9499)) / 2e-4
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.value_and_grad(found)(0.95), wanted, atol=1e-3)
        assert jf.filter(Volatility(0.95, 0.25, 0.8), Y).method == FIXED


@pytest.mark.slow
def test_steps_one_at_a_time_give_the_same(monkeypatch, tmp_path):
    exact = MODEL.exact(Y)
    jf.save(jf.online(MODEL, Y[:-1], FIXED), tmp_path / "stream.json")
    stream = jf.load(tmp_path / "stream.json", classes=[Volatility]).update(Y[-1])
    assert stream.method == FIXED
    np.testing.assert_allclose([stream.log_likelihood, stream.mean], [exact[0], exact.mean[-1]], atol=1e-7)

    class Long(Volatility):
        pass

    monkeypatch.setattr(grid, "MOST_AT_ONCE", 0)
    value, score = jax.value_and_grad(jf.log_likelihood)(Long(**MODEL.params), Y, FIXED)
    expected = central_score(lambda model: model.exact(Y).log_likelihood, MODEL)
    np.testing.assert_allclose([value, *score.params.values()], [exact[0], *expected], atol=1e-5)


@pytest.mark.slow
def test_a_transition_that_changes_with_time_gets_a_matrix_for_each_step():
    model = NoisyAR()
    result, exact = jf.filter(model, Y, Grid(80, moving=False), inputs=INPUTS), model.exact(Y, INPUTS)
    np.testing.assert_allclose([result.increments, result.mean], [exact.increments, exact.mean], atol=1e-8)


@pytest.mark.slow
def test_quantiles_smoothing_and_paths_do_not_show_the_spacing():
    model, times = NoisyAR(0.985, 0.2, 0.7), np.arange(12)
    y, prior = model.draw(12), 0.04 / (1 - 0.985**2) * 0.985 ** np.abs(times[:, None] - times)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(12) / 0.49)
    mean, deviation = covariance @ y / 0.49, np.sqrt(np.diag(covariance))
    found = jf.smooth(model, y, FIXED, num_paths=4000, key=jax.random.key(0), smoother="grid")
    np.testing.assert_allclose([found.mean, found.variance], [mean, deviation**2], atol=1e-6)
    levels = np.array([0.001, 0.3, 0.95])
    expected = stats.norm.ppf(levels[None], mean[:, None], deviation[:, None])
    np.testing.assert_allclose(found.quantile(levels), expected, atol=1e-3)  # as in the conformance suite
    moves = np.diff(np.eye(12), axis=0)
    squares = ((np.asarray(found.paths) - mean) @ moves.T) ** 2
    assert_mean_close(squares, np.diag(moves @ covariance @ moves.T))


class Positive(Volatility):
    def initial(self):
        return dist.LogNormal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, u):
        return dist.LogNormal(self.phi * jnp.log(x), self.sigma)

    def observation(self, x, u):
        return dist.Normal(0.0, self.noise * jnp.sqrt(x))


@pytest.mark.slow
def test_a_positive_state_gets_nodes_in_its_logarithm():
    result, exact = jf.filter(Positive(**MODEL.params), Y), MODEL.exact(Y)
    assert not result.method.moving
    np.testing.assert_allclose(result.increments, exact.increments, atol=1e-6)
    np.testing.assert_allclose(result.expectation(jnp.log), exact.mean, atol=1e-6)


class Wells(NoisyAR):
    """Two wells, with a start in the upper one."""

    def initial(self):
        return dist.Normal(self.noise, 0.2)

    def transition(self, x, u):
        return dist.Normal(0.5 * x + 0.5 * self.noise * jnp.tanh(3 * x), self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, 0.5)


@pytest.mark.slow
def test_a_bent_transition_is_served_unless_it_has_another_attractor():
    y = 1 + NoisyAR().draw(20) / 2
    for height, moving in ((0.5, False), (3.0, True)):
        result = jf.filter(Wells(sigma=0.3, noise=height), y + height - 1)
        exact = fine_grid(
            y + height - 1,
            np.linspace(-8, 8, 400),
            stats.norm(height, 0.2).pdf,
            lambda new, old, height=height: stats.norm.pdf(new, (old + height * np.tanh(3 * old)) / 2, 0.3),
            lambda y, x: stats.norm.pdf(y, x, 0.5),
        )
        assert result.method.moving == moving
        np.testing.assert_allclose(result.increments, exact.increments, atol=1e-6)


@pytest.mark.slow
def test_a_fit_from_poor_values_finds_the_maximum():
    y = np.exp(NoisyAR(0.9, 0.5, 1e-9).draw(200) / 2) * np.random.default_rng(1).normal(size=200)
    best = jf.fit(MODEL, y)
    assert best.method == FIXED and best.converged
    assert best.log_likelihood == pytest.approx(best.model.exact(y).log_likelihood, abs=1e-6)
    assert np.abs(central_score(lambda model: model.exact(y).log_likelihood, best.model)).max() < 1e-2
    for start in ((0.9999, 0.01, 1.0), (0.999, 2.0, 1.0), (0.5, 0.05, 30.0), (0.9, 0.1, 0.02)):
        assert jf.fit(Volatility(*start), y).log_likelihood == pytest.approx(best.log_likelihood, abs=1e-5)


class Rate(jf.Model):
    """Counts whose rate is the state. The model is NaN where that is negative, far from the data."""

    sigma: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(400.0, self.sigma / 0.6)

    def transition(self, x, u):
        return dist.Normal(80 + 0.8 * x, self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, 4 * jnp.sqrt(x))


@pytest.mark.slow
@pytest.mark.parametrize("start", [20.0, 45.0], ids=["on the way", "at the start"])
def test_a_fit_goes_on_where_the_model_is_undefined_at_the_far_nodes(start):
    y = 450 + 1.1 * NoisyAR(0.8, 40.0, 70.0).draw(60)

    def height(sigma):
        return fine_grid(
            y,
            np.linspace(1, 1200, 400),
            stats.norm(400, sigma / 0.6).pdf,
            lambda new, old: stats.norm.pdf(new, 80 + 0.8 * old, sigma),
            lambda y, x: stats.norm.pdf(y, x, 4 * np.sqrt(x)),
        ).log_likelihood

    best, fit = optimize.minimize_scalar(lambda sigma: -height(sigma), (30, 50)), jf.fit(Rate(start), y)
    assert best.x / 0.6 * FIXED.width > 400 and fit.method.moving
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
