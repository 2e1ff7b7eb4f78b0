"""What takes a posterior: smoothing, forecasts, predictive draws, files, plots and other samplers."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from tests.inference.bayes.exact import ERRORS, LAGS, Y, assert_reproduces, noisy_ar, priors
from tests.reference import NoisyAR, keys

KEY = keys(1)[0]
SLOW = pytest.mark.slow
METHODS = [None, pytest.param(jf.filters.Grid(), marks=SLOW)]


@pytest.fixture(scope="module")
def posterior():
    return jf.sample_posterior(NoisyAR(), Y, key=KEY, priors=priors(), fixed="noise")


def state_given_data(time):
    """The weight of each node of the quadrature, and the mean and the variance of a state there."""
    exact = noisy_ar()
    kept = exact.weights > 1e-9
    phi, sigma = (exact.grids[name][kept] for name in ("phi", "sigma"))
    variance = sigma**2 / (1 - phi**2)
    cross = variance[:, None] * phi[:, None] ** np.abs(np.arange(25) - time)
    joint = variance[:, None, None] * phi[:, None, None] ** LAGS + 0.81 * np.eye(25)
    gains = np.linalg.solve(joint, cross[..., None])[..., 0]
    return exact.weights[kept], gains @ Y, variance - np.sum(gains * cross, axis=1)


def assert_average(found, weights, values):
    """Within the error of 256 draws of the parameters."""
    expected = weights @ values
    assert abs(found - expected) < ERRORS * np.sqrt(weights @ (values - expected) ** 2 / 256)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_smoothed_bands_include_the_parameters(posterior, method):
    result = jf.smooth(posterior, Y, method, key=KEY, num_paths=300)
    assert result.paths.shape == (300, 25) and len(result.to_frame()) == 25
    low = result.quantile(0.05)
    for time in (0, 12, 24):
        weights, means, variances = state_given_data(time)
        assert_average(result.mean[time], weights, means)
        assert_average(result.variance[time], weights, variances + (means - weights @ means) ** 2)
        assert_average(0.05, weights, stats.norm.cdf(low[time], means, np.sqrt(variances)))
        assert (
            abs(result.paths[:, time].mean() - result.mean[time])
            < ERRORS * (result.variance[time] / 300) ** 0.5
        )


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_forecast_includes_the_parameters(posterior, method):
    result = jf.forecast(posterior, Y, method, horizon=6)
    density, level = np.exp(result.log_prob(4.0)), result.cdf(-2.0)
    for step in (0, 5):
        weights, means, variances = state_given_data(25 + step)
        law = stats.norm(means, np.sqrt(variances + 0.81))
        assert_average(result.mean[step], weights, means)
        assert_average(result.variance[step], weights, law.var() + (means - weights @ means) ** 2)
        assert_average(density[step], weights, law.pdf(4.0))
        assert_average(level[step], weights, law.cdf(-2.0))


def test_the_moments_are_those_of_the_draws_and_not_of_their_mean(posterior):
    """Two values far apart, for which the answer is known without Monte Carlo error."""
    phis = np.array([-0.8, 0.9])
    two = dataclasses.replace(posterior, samples={"phi": np.repeat(phis, 512)[None]})
    for verb in (jf.smooth, jf.forecast):
        each = [verb(two.model.replace(phi=phi), Y) for phi in phis]
        means, variances = np.array([r.mean for r in each]), np.array([r.variance for r in each])
        np.testing.assert_allclose(verb(two, Y).variance, variances.mean(axis=0) + means.var(axis=0), 1e-9)


@SLOW
def test_a_structural_posterior_with_a_flat_start_and_inputs():
    random = np.random.default_rng(0)
    u = random.normal(size=(42, 1))
    y = np.cumsum(random.normal(size=40)) + 3 * u[:40, 0] + np.tile([1.0, -1.0], 20) + random.normal(size=40)
    model = jf.models.Structural(c.Level(), c.Seasonal(2, scale=None), c.Regression(), c.Noise())
    posterior = jf.sample_posterior(model, y, inputs=u[:40], key=KEY)
    series = model.series(jf.smooth(posterior, y, inputs=u[:40]), inputs=u[:40])["regression.coefficients"]
    assert abs(series.mean[0, 0] - 3) < 4 * np.sqrt(series.variance[0, 0]) < 2
    ahead = {"inputs": u[:40], "horizon": 2, "future_inputs": u[40:]}
    found, plug_in = jf.forecast(posterior, y, **ahead), jf.forecast(posterior.model, y, **ahead)
    assert np.all(found.variance > plug_in.variance)
    assert np.all(np.abs(found.mean - plug_in.mean) < 0.1 * np.sqrt(plug_in.variance))
    assert np.isfinite(found.sample(5, key=KEY)).all()


@SLOW
def test_regimes_keep_their_probabilities():
    model = jf.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], [0.0, 3.0], 1.0)
    y = jf.simulate(model, 60, key=KEY).observations
    name, *fixed = model.params
    posterior = jf.sample_posterior(
        model, y, priors={name: dist.Dirichlet(np.ones((2, 2)))}, fixed=fixed, key=KEY
    )
    draws = posterior.samples[name].reshape(-1, 2, 2)[::8]
    each = jax.vmap(lambda value: jf.smooth(model.replace(**{name: value}), y).probabilities())(draws)
    errors = np.abs(jf.smooth(posterior, y).probabilities() - each.mean(axis=0))
    assert np.all(errors <= ERRORS * each.std(axis=0) * np.sqrt(1 / 256 + 1 / len(draws)) + 1e-12)


def test_posterior_predictive_draws(posterior):
    drawn = jf.posterior_predictive(posterior, Y, key=KEY, num_draws=400)
    assert drawn.parameters["phi"].shape == (400,) and drawn.states.shape == drawn.observations.shape == (
        400,
        25,
    )
    weights, means, variances = state_given_data(12)
    spread = np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)
    assert stats.kstest(drawn.states[:, 12], stats.norm(weights @ means, spread).cdf).pvalue > 1e-4
    assert stats.kstest((drawn.observations - drawn.states).ravel(), stats.norm(0, 0.9).cdf).pvalue > 1e-4


def test_prior_predictive_draws():
    drawn = jf.prior_predictive(NoisyAR(), 5, key=KEY, priors=priors(), fixed="noise", num_draws=400)
    phi, sigma = drawn.parameters["phi"], drawn.parameters["sigma"]
    assert stats.kstest(phi, stats.truncnorm(-3, 1, 0.5, 0.5).cdf).pvalue > 1e-4
    shocks = (drawn.states[:, 1:] - phi[:, None] * drawn.states[:, :-1]) / sigma[:, None]
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 1e-4
    with pytest.raises(ValueError, match="No prior for phi"):
        jf.prior_predictive(NoisyAR(), 5, key=KEY, fixed=["noise", "sigma"])


def test_a_posterior_is_saved_whole_and_a_damaged_one_is_refused(posterior, tmp_path):
    jf.save(posterior, path := tmp_path / "posterior.json")
    loaded = jf.load(path, classes=NoisyAR)
    assert loaded.summary() == posterior.summary()
    assert loaded.to_frame().equals(posterior.to_frame())
    assert loaded.priors["sigma"].log_prob(1.0) == posterior.priors["sigma"].log_prob(1.0)
    document = json.loads(path.read_text())
    document["content"]["fields"]["samples"]["dict"]["phi"] = 0.5
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="draws do not match"):
        jf.load(path, classes=NoisyAR)


def test_plots_show_the_draws(posterior):
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    lines = jf.plots.traces(posterior, parameters="sigma")[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], posterior.samples["sigma"])
    corner = jf.plots.pairs(posterior)[1, 0]
    assert (corner.get_xlabel(), corner.get_ylabel()) == ("phi", "sigma")
    np.testing.assert_array_equal(corner.lines[0].get_xydata(), posterior.to_frame())
    with pytest.raises(ValueError, match="must be among phi, sigma"):
        jf.plots.pairs(posterior, parameters="noise")
    pyplot.close("all")


def test_the_log_posterior_in_blackjax():
    import blackjax

    density = jf.log_posterior(NoisyAR(), Y, priors=priors(), fixed="noise")
    nuts = blackjax.nuts(density, 0.2, jnp.ones(2))

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, density.model(state.position).params

    draws = jax.jit(lambda: jax.lax.scan(step, nuts.init(density.start), keys(3000))[1])()
    assert_reproduces({name: np.asarray(values)[None] for name, values in draws.items()}, noisy_ar())
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        density(np.zeros((5, 2)))


@SLOW
def test_the_likelihood_in_numpyro():
    import numpyro
    from numpyro import distributions as laws

    def program():
        phi = numpyro.sample("phi", laws.TruncatedNormal(0.5, 0.5, low=-1.0, high=1.0))
        sigma = numpyro.sample("sigma", laws.Gamma(4.0, 5.0))
        numpyro.factor("y", jf.log_likelihood(NoisyAR(phi, sigma), Y))

    run = numpyro.infer.MCMC(
        numpyro.infer.NUTS(program), num_warmup=300, num_samples=3000, progress_bar=False
    )
    with jax.numpy_rank_promotion("allow"):
        run.run(KEY)
    assert_reproduces(jax.device_get(run.get_samples(group_by_chain=True)), noisy_ar())
