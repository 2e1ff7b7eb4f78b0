"""Unknown error laws: their constraint, their penalty, their fit and their forecasts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter.core.parameters import parameters
from jaxfilter.models.errors import UnknownMasses, UnknownMixture

KNOWN = ("intercept", "phi", "state_scale", "noise_scale")


def thesis_filter(y, points, masses, phi=0.8, sigma=0.8):
    """The increments by equations 3.21 to 3.25, for y = x + error."""
    roots, increments = y[:, None] - points, []
    kernels = stats.norm.pdf(roots[1:, :, None], phi * roots[:-1, None, :], sigma)
    weights = masses * stats.norm.pdf(roots[0], 0, sigma / np.sqrt(1 - phi**2))
    for kernel in kernels:
        increments.append(weights.sum())
        weights = masses * (kernel @ weights) / weights.sum()
    return np.log([*increments, weights.sum()])


def thesis_penalty(points, g, flexibility, tail_decay, balance):
    """Equations 3.27 and 3.28 with their matrices written out, and the sign of k mended."""
    n = len(g)
    a = np.eye(n - 2) / 3 + (np.eye(n - 2, k=1) + np.eye(n - 2, k=-1)) / 6
    delta = np.diff(np.eye(n), 2, axis=0)
    h = n**3 / flexibility**2 * delta.T @ a @ delta + (1 + np.outer(points, points)) / n
    return balance * g @ h @ g / 2 + (1 - balance) * np.exp(tail_decay * np.abs(points - points @ g)) @ g


def standardised(points, logs):
    """Tilt exp(logs) to a total of 1, a mean of 0 and a variance of 1, so that a search has no constraint."""
    powers, tilt = np.vander(points, 3), np.zeros(3)
    for _ in range(30):
        g = np.exp(logs + powers @ tilt)
        tilt -= np.linalg.solve(powers.T * g @ powers, g @ powers - [1, 0, 1])
    assert abs(g @ powers - [1, 0, 1]).max() < 1e-12
    return g


def skewed_series(length, seed=0):
    rng, x = np.random.default_rng(seed), [0.0]
    for shock in rng.standard_normal(length + 50):
        x.append(0.8 * x[-1] + 0.8 * shock)
    return np.array(x[-length:]) + rng.exponential(size=length) - 1


def model_with(noise):
    return jf.models.ScalarLinear(0.0, 0.8, 0.8, 1.0, noise=noise)


@pytest.mark.parametrize(
    "law", [UnknownMasses(21, span=(-10, 10)), UnknownMixture(9, span=(-3, 5))], ids=repr
)
def test_any_coordinates_give_mean_zero_and_variance_one(law):
    constraint = parameters(law)["masses"].constraint
    free = np.random.default_rng(0).standard_normal((50, law.num_points - 3)) * np.linspace(0, 4, 50)[:, None]
    masses = np.asarray(jax.vmap(constraint.constrain)(free))
    np.testing.assert_allclose(masses @ law.points, 0, atol=1e-10)
    np.testing.assert_allclose(masses @ law.points**2 + (law.bandwidth or 0) ** 2, 1, atol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.vmap(constraint.unconstrain))(masses), free, atol=1e-8)


def test_the_mixture_is_a_sum_of_normals():
    law, x = UnknownMixture(), np.array([-3.0, 0.2, 4.0])
    parts = stats.norm(1 + 2 * law.points[:, None], 2 * law.bandwidth)
    found = jax.jit(lambda d: (d.prob(x), d.cdf(x), d.variance()))(law.distribution(1.0, 2.0))
    for ours, theirs in zip(found, (law.masses @ parts.pdf(x), law.masses @ parts.cdf(x), 4.0), strict=True):
        np.testing.assert_allclose(ours, theirs)


@pytest.fixture(scope="module")
def fitted():
    y = skewed_series(300)
    return y, jf.fit(model_with(UnknownMasses(9, span=(-3, 5))), y, fixed=KNOWN)


def test_fit_maximises_the_penalised_likelihood_of_the_thesis(fitted):
    y, fit = fitted
    law, points = fit.model.noise, fit.model.noise.points
    assert fit.converged and isinstance(fit.method, jf.filters.ErrorGrid)

    def penalty(g):
        return thesis_penalty(points, g, law.flexibility, law.tail_decay, 0.3) - 0.01 * np.log(9 * g).sum()

    masses = np.asarray(law.masses)
    assert fit.log_likelihood == pytest.approx(thesis_filter(y, points, masses).sum(), abs=1e-8)
    assert fit.penalty == pytest.approx(penalty(masses), abs=1e-8)
    start = np.log(UnknownMasses(9, span=(-3, 5)).masses)

    def objective(logs):
        g = standardised(points, start + logs)
        return penalty(g) - thesis_filter(y, points, g).sum()

    best = optimize.minimize(objective, np.zeros(9), method="BFGS", options={"gtol": 3e-4})
    assert best.success
    np.testing.assert_allclose(masses, standardised(points, start + best.x), atol=1e-3)
    assert fit.penalty - fit.log_likelihood == pytest.approx(best.fun, abs=1e-3)


def test_the_held_out_score_rejects_a_penalty_that_would_hide_the_skew(fitted):
    _, fit = fitted
    law = fit.model.noise
    assert law.flexibility > 0.25 and not law.open_weights
    assert law.masses @ law.points**3 > 0.5
    assert f"flexibility {law.flexibility:g}" in fit.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
def test_the_posterior_takes_no_penalty():
    model, y = model_with(UnknownMasses(9, span=(-3, 5))), np.array([0.3, -0.2, 0.8])
    options = {"num_samples": 4, "num_warmup": 0, "num_chains": 1, "key": jax.random.key(0)}
    fixed = [name for name in model.params if name != "phi"]
    found = jf.sample_posterior(model, y, priors={"phi": jf.distributions.Uniform()}, fixed=fixed, **options)
    last = model.replace(phi=found.samples["phi"][0, -1])
    assert found.log_likelihoods[0, -1] == pytest.approx(float(jf.log_likelihood(last, y)), abs=1e-9)


def test_forecasts_from_masses_have_the_density_of_the_filter():
    model = jf.models.RealisedVolatility(0.005, 0.92, 0.04, 0.12, noise=UnknownMasses(9, span=(-3, 5)))
    y, grid = np.log([0.05, 0.06, 0.055]), np.linspace(-12, -1, 2201)

    @jax.jit
    def answers(y):
        forecast = jf.forecast(model, y[:-1])
        increment = jf.filter(model, y).increments[-1]
        return increment, forecast.log_prob(jnp.append(grid, y[-1])[None])[0], forecast.pit(y[-1])[0]

    increment, logs, level = jax.device_get(answers(y))
    assert float(logs[-1]) == pytest.approx(float(increment), abs=1e-9)
    density = np.exp(logs[:-1])
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-6)
    assert float(level) == pytest.approx(
        np.interp(y[-1], grid, (np.cumsum(density) - density / 2) / 200), abs=1e-4
    )


def test_bad_settings_name_the_cause():
    with pytest.raises(ValueError, match="Use a finer grid"):
        UnknownMasses(6, span=(-10, 10))
    with pytest.raises(ValueError, match="Widen the span"):
        UnknownMasses(span=(-0.5, 1))
    with pytest.raises(ValueError, match="mean of 0 and a variance of 1"):
        UnknownMasses(5, span=(-2, 2), masses=np.full(5, 0.2))
    with pytest.raises(ValueError, match="flexibility"):
        UnknownMasses(flexibility=0)
    with pytest.raises(ValueError, match=r"Grid cannot serve.*no density.*ErrorGrid"):
        jf.filter(model_with(UnknownMasses()), np.ones(3), jf.filters.Grid())
    with pytest.raises(ValueError, match="a grid of its own"):
        jf.filter(model_with(UnknownMasses()), np.ones(3), jf.filters.ErrorGrid(11))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
def test_panels_and_studies_choose_the_penalty_that_fit_chooses():
    model, series = (
        model_with(UnknownMasses(7, span=(-3, 3), tail_decay=0.3)),
        [skewed_series(40, s) for s in (0, 1)],
    )
    fits = [jf.fit(model, y, fixed=KNOWN) for y in series]
    chosen = [float(fit.model.noise.flexibility) for fit in fits]
    assert set(chosen) != {float(model.noise.flexibility)}

    panel = jf.fit_panel(model, series, fixed=KNOWN)
    assert [float(fit.model.noise.flexibility) for fit in panel.fits.values()] == chosen
    assert panel.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in fits), abs=0.02)
    twice = jf.fit_panel(model, [series[0]] * 2, fixed=KNOWN, shared=True)
    assert [float(fit.model.noise.flexibility) for fit in twice.fits.values()] == [chosen[0]] * 2

    table = jf.study(
        model,
        y=series[0],
        key=jax.random.key(0),
        fixed=KNOWN,
        num_replications=1,
        statistic=lambda trial: trial.model.noise.flexibility,
    )
    assert table.set_index("quantity")["mean"]["statistic"] == chosen[0]
