"""The verb, its result, stepping by hand, and model choice."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine import driver
from jaxfilter.engine.codes import Code
from jaxfilter.learning import paths
from jaxfilter.learning.learn import prepare_learning
from jaxfilter.learning.learners import SMC2, ParticleLearning, RelativeNormal
from jaxfilter.models import QuantileAutoregression, ScalarLinear
from tests.reference import assert_mean_close, keys

KEY, METHOD = jax.random.key(0), ParticleLearning(500)
MODEL, FIXED = ScalarLinear(None, 0.8, 0.6, 1.0, noise=jf.errors.Laplace()), ["state_scale", "noise_scale"]
Y = pd.Series([0.9, 2.1, np.nan, 1.4, 0.6, -0.8, 0.1, 0.5], pd.date_range("2020", periods=8, freq="MS"))
PRIORS = {"phi": dist.Normal(0.5, 0.3)}
slow = pytest.mark.slow


def learn(model=MODEL, method=METHOD, priors=PRIORS, fixed=FIXED, **options):
    return jf.learn(model, Y, method, key=KEY, priors=priors, fixed=fixed, **options)


def test_the_result_labels_and_summarises_its_particles():
    result = learn(keep_beliefs=True)
    table, points = result.to_frame(0.9), np.asarray(result.params["phi"].beliefs.points)
    assert table.index.equals(Y.index)
    np.testing.assert_allclose(table["phi.mean"], points.mean(axis=1))
    np.testing.assert_allclose(table["phi.upper"], np.quantile(points, 0.95, axis=1, method="hazen"))
    np.testing.assert_allclose(table["state.variance"], np.var(result.state.beliefs.points, axis=1))
    np.testing.assert_allclose(table["log_marginal_likelihood"].iloc[-1], result.increments.sum())
    np.testing.assert_allclose(result.samples["phi"], points[-1])
    assert result.model.phi == table["phi.mean"].iloc[-1]
    assert f"{result.model.phi:.4g}" in result.summary()


def test_a_prior_outside_the_constraint_fails_with_its_cause():
    with pytest.warns(jf.FilterWarning, match="almost no mass"):
        result = learn(priors={"phi": dist.Normal(5.0, 0.1)}, keep_beliefs=True)
    assert result.log_marginal_likelihood == -np.inf
    assert np.isnan(result.params["phi"].quantile(0.5)).all()


@pytest.mark.parametrize("method", [METHOD, SMC2(64, ess_threshold=0.95)], ids=repr)
@slow
def test_one_observation_at_a_time_gives_the_batch_result(method):
    model = MODEL if method is METHOD else ScalarLinear(None, 0.8, 0.6, 1.0)
    batch, problem = learn(model, method), prepare_learning(model, Y[:1], method, KEY, None, PRIORS, FIXED)
    data, advance = (
        prepare_learning(model, Y, method, KEY, None, PRIORS, FIXED).data(),
        eqx.filter_jit(driver.advance),
    )
    rows = [jax.tree.map(lambda rows, t=t: rows[t], data) for t in range(len(Y))]
    steps = [eqx.filter_jit(driver.begin)(problem, rows[0])]
    if method is not METHOD:
        assert advance(problem, steps[0].state, rows[1]).warning == Code.HISTORY_FULL
    for row in rows[1:]:
        steps.append(advance(problem, problem.method.learner._with_room(steps[-1].state, 11), row))
    np.testing.assert_allclose([step.increment for step in steps], batch.increments, rtol=1e-10)
    means = [problem.method.parameters(step.state)["phi"].mean() for step in steps]
    np.testing.assert_allclose(means, batch.params["phi"].mean, rtol=1e-10)


def test_binned_quantiles_hold_for_heavy_tails_weights_and_a_point_mass():
    rng, levels = np.random.default_rng(0), np.array([0.01, 0.025, 0.33, 0.5, 0.9, 0.975])
    points = np.column_stack(
        [1e6 + rng.normal(size=20_000), rng.standard_cauchy(20_000), np.full(20_000, 3.0)]
    )
    weights = rng.dirichlet(np.full(20_000, 5.0))
    found = jax.jit(lambda belief: paths.summarise(belief, False).quantile(levels))(
        Particles(np.log(weights), points)
    )
    below = np.einsum("n,knc->kc", weights, points[None] <= np.asarray(found)[:, None])
    # The table's error is to stay below the sampling error of the particles themselves.
    assert np.all(np.abs(below[:, :2].T - levels) < np.sqrt(levels * (1 - levels) / 20_000))
    assert np.all(found[:, 2] == 3)


class Logistic(jf.errors.ErrorLaw):
    def distribution(self, loc=0.0, scale=1.0):
        return dist.Logistic(loc, scale)


@pytest.mark.parametrize(
    ("model", "priors", "inner"),
    [
        (MODEL, PRIORS, None),
        (
            ScalarLinear(None, 0.8, 1, 1, noise=jf.errors.StudentT()),
            {"noise.df": dist.Gamma(2, 0.1)},
            "MixtureKalman",
        ),
        (ScalarLinear(None, 0.8, 1, 1, noise=Logistic()), PRIORS, "Bootstrap"),
        (MODEL, {"phi": RelativeNormal(0, 1, to="noise_scale")}, "MixtureKalman"),
        (jf.models.LocalLevel(1, 1), {"noise_scale": dist.HalfNormal(1)}, "Kalman"),
    ],
)
def test_smc2_is_chosen_only_without_sufficient_statistics(model, priors, inner):
    fixed = [name for name in model.params if name not in priors]
    learner = prepare_learning(model, Y, None, KEY, None, priors, fixed).method.learner
    assert type(learner.filter).__name__ == inner if inner else learner == ParticleLearning()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ()}, "No prior for state_scale, noise_scale"),
        ({"priors": {"phy": PRIORS["phi"]}}, "Did you mean 'phi'"),
        ({"priors": {"phi": 0.5}}, "must be a distribution"),
        ({"priors": {"phi": dist.Normal(jnp.zeros(2), 1.0)}}, r"has shape \(2,\)"),
        ({"priors": {"phi": dist.Bernoulli(probs=0.5)}}, "compare_models"),
        ({"priors": {"phi": RelativeNormal(0, 1, to="phi")}}, "one positive number"),
        ({"method": ParticleLearning}, r"write ParticleLearning\(\)"),
        ({"method": jf.filters.Bootstrap()}, r"SMC2\(filter=Bootstrap"),
        ({"method": SMC2(filter=jf.filters.Kalman())}, "Kalman cannot serve"),
        (
            {"model": jf.models.StochasticVolatility(0.9, 1, 1), "fixed": ["sigma", "beta"]},
            "statistics. SMC2 can",
        ),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(**options)


def test_a_gradient_is_refused():
    with pytest.raises(TypeError, match="learn has no gradient"):
        jax.grad(lambda model: learn(model, priors={}, fixed=list(MODEL.params)).log_marginal_likelihood)(
            MODEL
        )


def test_model_probabilities_follow_bayes_rule():
    results = {scale: jf.filter(jf.models.LocalLevel(scale, 0.5), Y) for scale in (0.5, 1.0, 2.0)}
    choice = jf.compare_models(results, prior={2.0: 1, 1.0: 1, 0.5: 2})
    likelihoods = np.array([np.cumprod(np.exp(result.increments)) for result in results.values()])
    joint = likelihoods * np.array([[2], [1], [1]])
    np.testing.assert_allclose(list(choice.probabilities.values()), joint / joint.sum(axis=0))
    np.testing.assert_allclose(choice.mean, [0.5, 1, 2] @ joint / joint.sum(axis=0))
    np.testing.assert_allclose(
        choice.to_frame()["log_bayes_factor[2.0]"], np.log(likelihoods[2] / likelihoods[0])
    )
    assert choice.index.equals(Y.index)
    with pytest.raises(ValueError, match=r"index 0.*flat prior"):
        jf.compare_models({"flat": results[1.0], "proper": learn(keep_beliefs=True)})
    with pytest.raises(ValueError, match="their dates differ"):
        jf.compare_models({1: results[1.0], 2: jf.filter(jf.models.LocalLevel(1, 1), Y.shift(1, freq="MS"))})
    with pytest.raises(ValueError, match="prior must map"):
        jf.compare_models(results, prior={1.0: 1})


@slow
@pytest.mark.optimised
def test_treasury_bill_autoregressions_are_close_to_quantile_regression(data_path):
    import statsmodels.api as sm

    y, lags = QuantileAutoregression.lagged(pd.read_csv(data_path("us_tbill_monthly.csv"))["tbill_3m"])
    priors, slopes = {"intercept": dist.Normal(0.096, 0.5), "slope": dist.Normal(0.98, 0.5)}, []
    for tau in (0.25, 0.5, 0.75):
        model = QuantileAutoregression(0, 1, 0.5, tau=tau)
        result = jf.learn(model, y, key=KEY, inputs=lags, priors=priors, fixed=["noise_scale"])
        estimates = sm.QuantReg(y.to_numpy(), sm.add_constant(lags)).fit(tau).params
        a, b = np.meshgrid(*(estimates[:, None] + np.outer([0.06, 0.02], np.linspace(-1, 1, 61))))
        errors = y.to_numpy() - a[..., None] - b[..., None] * lags
        logs = (
            -4 * np.sum(errors * (tau - (errors < 0)), axis=-1) - 2 * (a - 0.096) ** 2 - 2 * (b - 0.98) ** 2
        )
        weights = np.exp(logs - logs.max())
        for path, estimate, grid in zip(result.params.values(), estimates, (a, b), strict=True):
            mean = np.average(grid, weights=weights)
            deviation = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
            # The posterior is skewed, so even its exact mean is up to half a deviation from its mode.
            assert abs(path.mean[-1] - estimate) < deviation
            assert abs(path.mean[-1] - mean) < deviation / 4
        slopes.append(result.params["slope"].quantile([0.025, 0.975])[-1])
    assert np.all(np.diff(np.ravel(slopes)) > 0)


@slow
@pytest.mark.optimised
def test_intervals_cover_truths_drawn_from_the_prior_and_the_evidence_favours_the_true_errors():
    priors = {
        "phi": dist.Uniform(0.3, 0.95),
        "state_scale": dist.SqrtInverseGamma(6, 0.5),
        "noise_scale": dist.SqrtInverseGamma(5, 4),
    }

    def one(key):
        draws = jax.random.split(key, 5)
        values = {
            name: prior.sample(seed=draw) for (name, prior), draw in zip(priors.items(), draws, strict=False)
        }
        series = jf.simulate(MODEL.replace(**values), 150, key=draws[3])
        results = {
            name: jf.learn(model, series.observations, ParticleLearning(1500), key=draws[4], priors=priors)
            for name, model in (("laplace", MODEL), ("normal", ScalarLinear(None, 0.8, 0.6, 1.0)))
        }
        own = results["laplace"]
        pairs = [(own.state, series.states[-1]), *((own.params[name], values[name]) for name in priors)]
        covered = [
            (path.quantile(0.1)[-1] < truth) & (truth < path.quantile(0.9)[-1]) for path, truth in pairs
        ]
        return jnp.array(covered), jf.compare_models(results).log_bayes_factor("laplace", "normal")

    covered, factors = jax.lax.map(one, keys(150))
    assert_mean_close(covered, 0.8)
    assert np.all(np.diff(np.mean(factors, axis=0)[np.array([10, 50, 149])], prepend=0) > 0)
    assert np.mean(factors[:, -1] > 0) > 0.8


@slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FilterWarning")
def test_effective_sizes_come_in_the_order_of_the_paper():
    model = ScalarLinear(None, 0.95, 1.0, 1.0, noise=jf.errors.Laplace())
    y = jf.simulate(model, 1000, key=KEY).observations
    methods = jf.learners.Storvik(500), jf.learners.Storvik(500, look_ahead=True), METHOD
    sizes = [
        jf.learn(model, y, each, key=KEY, priors={}, fixed=list(model.params)).ess.mean() for each in methods
    ]
    assert sizes[0] < sizes[1] < sizes[2]
