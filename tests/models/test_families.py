"""Structural models with non-Gaussian observations, against SciPy and a fine grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.model import observation_of
from jaxfilter.distributions.operations import log_density
from jaxfilter.engine.results import state_estimates
from jaxfilter.models import Structural
from tests.reference import assert_mean_close, keys

# Each family, and SciPy's law given the signal and the input "n".
FAMILIES = {
    "poisson": (c.Poisson("n"), lambda s, n: stats.poisson(n * np.exp(s))),
    "poisson, a number": (c.Poisson(2.5), lambda s, n: stats.poisson(2.5 * np.exp(s))),
    "negative": (c.NegativeBinomial(3.0, "n"), lambda s, n: stats.nbinom(3, 3 / (3 + n * np.exp(s)))),
    "binomial": (c.Binomial("n"), lambda s, n: stats.binom(n, special.expit(s))),
    "gamma": (c.Gamma(4.0), lambda s, n: stats.gamma(4, scale=np.exp(s) / 4)),
    "t": (c.StudentT(6.0, 0.5), lambda s, n: stats.t(6, s, 0.5)),
}


def log_of(law, y):
    return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_beside_a_regression_and_with_part_of_a_row_missing(name):
    family, law = FAMILIES[name]
    model = Structural(c.MultivariateLevel(np.eye(3)), c.Regression(2, name="z"), family)
    x, y, seen = np.array([0.2, -0.4, 1.0, 0.5, -1.0]), np.array([3.0, 99, 1]), np.array([True, False, True])
    u = {"n": np.array([7, 2, 4]), "z": np.array([0.6, 0.1])}
    found = jax.jit(lambda x: log_density(observation_of(model, x, u), y, seen))(x)
    assert found == pytest.approx(log_of(law(x[:3] + 0.2, u["n"]), y)[seen].sum(), rel=1e-12)


@pytest.mark.parametrize("name", ["poisson", "negative", "binomial"])
def test_no_exposure_or_trials_says_nothing_about_the_state(name):
    def density(x, model):
        return log_density(observation_of(model, x, {"n": jnp.zeros(())}), jnp.zeros(()))

    def derivatives(*arguments):
        both = [kind(density, (0, 1))(*arguments) for kind in (jax.jacfwd, jax.jacrev)]
        return density(*arguments), both, jax.hessian(density)(*arguments)

    found = jax.jit(derivatives)(np.array([0.3]), Structural(c.Level(), FAMILIES[name][0]))
    np.testing.assert_allclose(np.hstack([np.ravel(x) for x in jax.tree.leaves(found)]), 0, atol=1e-12)


def test_a_volatility_scales_student_noise_and_leaves_counts_alone():
    common, x = c.Volatility(0.2), jnp.array([0.3, 0.8, -0.2])
    noisy = Structural(c.Level(), c.StudentT(4.0, 0.5, volatility=c.Volatility()), volatility=common)
    counts = Structural(c.Level(volatility=c.Volatility()), c.Poisson(), volatility=common)
    for model, law in ((noisy, stats.t(4, 0.3, 0.5 * np.exp(0.3))), (counts, stats.poisson(np.exp(0.3)))):
        found = jax.jit(lambda x, model=model: observation_of(model, x, None).log_prob(2.0))(x)
        assert found == pytest.approx(log_of(law, 2))
        with pytest.raises(ValueError, match=r"MixtureKalman cannot serve.*not Gaussian given"):
            jf.filter(model, [1, 2], jf.filters.MixtureKalman(), key=jax.random.key(0))


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_series_on_the_scale_of_the_data_match_quadrature(name):
    (family, law), n = FAMILIES[name], np.array([5, 8])
    model, loc, variance = Structural(c.Level(), family), np.array([[0.4], [-1.0]]), np.array([[0.3], [0.9]])
    summaries = (loc, variance, np.ones(2), GaussianBelief(loc, variance[..., None]))
    result = state_estimates(summaries, jnp.zeros(2), None, jf.filters.Kalman())
    found = model.series(dataclasses.replace(result, paths=loc[None]), inputs={"n": n})
    unit = "rate" if name == "poisson" else "probability"
    assert set(found) == {"level", "signal", "mean", unit}
    for time, signal in enumerate(map(stats.norm, loc[:, 0], variance[:, 0] ** 0.5)):
        grid = np.linspace(-12, 12, 2001)
        means = law(grid, n[time]).mean()
        first, second = (integrate.trapezoid(means**k * signal.pdf(grid), grid) for k in (1, 2))
        assert found["mean"].mean[time] == pytest.approx(first, rel=1e-7)
        assert found["mean"].variance[time] == pytest.approx(second - first**2, rel=1e-6)
        assert found["mean"].quantile(0.9)[time] == pytest.approx(law(signal.ppf(0.9), n[time]).mean())
        assert found["mean"].paths[0, time] == pytest.approx(law(signal.mean(), n[time]).mean())
        assert found[unit].mean[time] == pytest.approx(first / n[time], rel=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_starting_values_are_in_the_units_of_the_signal(name):
    (family, law), rng = FAMILIES[name], np.random.default_rng(0)
    inputs = {"n": rng.integers(50, 500, 200), "z": rng.standard_normal(200)}
    inputs["n"][5] = 0
    y = law(0.1 * rng.standard_normal(200).cumsum() + 3 * inputs["z"] / 4, inputs["n"])
    y = np.where(np.arange(200) == 9, np.nan, y.rvs(random_state=rng))
    start = Structural.from_data(y, c.Level(), c.Regression(1, name="z"), family, inputs=inputs).params
    truth = Structural(c.Level(0.1), family).params
    assert all(1 / 5 < start[name] / value < 5 for name, value in truth.items())


@pytest.mark.parametrize(
    ("family", "y", "inputs", "message"),
    [
        (c.Poisson(), [1, 2.5, 3], None, "whole non-negative counts, but y is 2.5 at index 1"),
        (c.NegativeBinomial(), [1, 2, -3], None, "counts, but y is -3 at index 2"),
        (c.Gamma(), [1, 0, 3], None, "positive values, but y is 0 at index 1"),
        (c.Binomial(), [1, 0, 3], None, "trials, here 1, but y is 3 at index 2. Set trials"),
        (c.Binomial("n"), [1, 5, 3], {"n": [9, 4, 9]}, "trials, here 4, but y is 5 at index 1"),
        (c.Binomial("n"), [1, 2, 3], {"n": [9, 4.5, 9]}, r"whole number, but inputs\['n'\] is 4.5"),
        (c.Poisson("n"), [1, 2, 3], {"n": [9, 4, -1]}, r"non-negative number.* -1 at index 2"),
        (c.Poisson("n"), [1, 2, 3], {"n": [9, 0, 1]}, "zero allows no count, but y is 2"),
        (c.Poisson("n"), [1, 2, 3], {"n": np.ones((3, 2))}, "must be one column"),
        (c.Poisson("n"), [1, 2, 3], {"m": [1, 1, 1]}, r"entry 'n'.*entries \['m'\]"),
        (c.Poisson("n"), [1, 2, 3], None, r"Pass inputs=\{'n': values\}"),
        (c.Poisson("n"), [1, 2, 3], pd.DataFrame({"n": [1, 1, 1]}), r"Pass inputs=\{'n': values\}"),
    ],
)
def test_impossible_data_are_refused_by_name(family, y, inputs, message):
    with pytest.raises(ValueError, match=message):
        jf.log_likelihood(Structural(c.Level(), family), y, inputs=inputs)
    with pytest.raises(ValueError, match=message):
        Structural.from_data(y, c.Level(), family, inputs=inputs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: c.Poisson(0), "positive number, not 0"),
        (lambda: c.Poisson([1, 2]), "one number or the name of an input"),
        (lambda: c.Poisson(None), "one number or the name of an input"),
        (lambda: c.Binomial(2.5), "positive whole number"),
        (lambda: c.Gamma(None), "needs a value"),
        (lambda: c.Gamma(volatility=c.Volatility()), "cannot have a volatility"),
        (lambda: Structural(c.Level(), c.Noise(), c.Poisson()), "takes the place of the noise"),
        (lambda: Structural.from_data([0, 0, 0], c.Level(), c.Poisson()), "constant at 0"),
        (
            lambda: jf.simulate(Structural(c.Level(), c.Poisson("n")), 1, key=keys(1)[0], inputs={"n": [-1]}),
            "non-negative",
        ),
        (
            lambda: Structural.from_data(
                [1, 2, 4], c.Regression(2), c.Poisson("n"), inputs=dict.fromkeys("abn", np.ones(3))
            ),
            r"one more entry.*\['a', 'b'\]",
        ),
    ],
)
def test_mistakes_in_the_model_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_simulation_has_the_moments_of_the_family(name):
    (family, law), n = FAMILIES[name], np.full(20_000, 6)
    drawn = jf.simulate(Structural(c.AR1(0.0, 0.5), family), len(n), key=keys(1)[0], inputs={"n": n})
    given = law(np.asarray(drawn.states[:, 0]), n)
    errors = (np.asarray(drawn.observations) - given.mean()) / given.std()
    assert_mean_close(errors, 0)
    assert_mean_close(errors**2, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "negative", "binomial", "gamma", "t"])
def test_likelihood_smoother_and_forecast_of_a_flat_level_match_a_grid(name):
    (family, law), rng = FAMILIES[name], np.random.default_rng(0)
    n = np.where(np.arange(21) == 7, 0, rng.integers(20, 40, 21))
    y = law(0.1 * rng.standard_normal(20).cumsum(), n[:-1]).rvs(random_state=rng).astype(float)
    y[3] = np.nan
    grid = np.linspace(-12, 12, 961)
    kernel = stats.norm.pdf(grid[:, None], grid, 0.1) * np.diff(grid)[0]
    density, totals = np.ones_like(grid), []
    for value, amount in zip(y, n, strict=False):
        last = density * (1 if np.isnan(value) else np.exp(log_of(law(grid, amount), value)))
        totals.append(last.sum())
        density = kernel @ last / totals[-1]

    model, inputs = Structural(c.Level(0.1), family), {"n": n[:-1]}
    result = jf.smooth(model, y, inputs=inputs)
    assert abs(result.log_likelihood - np.log(totals[1:]).sum()) < 5 * result.log_likelihood_error + 1e-4
    means, found = law(grid, n[-2]).mean(), model.series(result, inputs=inputs)["mean"]
    assert abs(found.mean[-1] - last @ means / totals[-1]) < 5 * np.sqrt(found.variance / found.ess)[-1]
    # A forecast starts from a normal belief, which is near the exact one but not equal to it.
    ahead = jf.forecast(model, y, inputs=inputs, future_inputs={"n": n[-1:]})
    assert abs(ahead.mean[0] - density @ law(grid, n[-1]).mean()) < 0.05 * ahead.variance[0] ** 0.5


@pytest.mark.slow
def test_van_drivers_from_components(data_path):
    class Proper(Structural):
        def linear_initial(self):
            return jf.distributions.MultivariateNormal(2 * np.eye(13)[0], np.eye(13))

    deaths = pd.read_csv(data_path("uk_road_deaths_monthly.csv"))
    model = Proper(c.Level(0.0006**0.5), c.Seasonal(12, None), c.Regression(1), c.Poisson())
    # Importance sampling with dense matrices gives this, as in the benchmark vector_states.
    assert jf.log_likelihood(model, deaths.van_killed, inputs=deaths.law) == pytest.approx(-501.048, abs=0.02)
