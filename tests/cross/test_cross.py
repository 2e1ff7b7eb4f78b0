"""Every catalogue model with every filter and verb: it agrees with the reference, or is refused helpfully.

All refusals, and some of the pairs that work, run in `make test`. The others are marked slow.
"""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfilter as jf
from jaxfilter.core.structure import describe
from jaxfilter.engine.codes import Code
from jaxfilter.inference.selection import choose, obstacle
from tests.cross.catalogue import LENGTH, SPECIMENS, case
from tests.cross.reference import TIMES, Reference, centred, error_bound, reference, textbook_increments
from tests.reference import keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning", "ignore::jaxfilter.FilterWarning")
KEY, LEVELS = jax.random.key(2), np.array([0.25, 0.5, 0.75])
# Every comparison of log-likelihoods is made sharp enough to expose this bias in each step.
BIAS = 0.01
# What a filter's own discretisation may add to a step's log density and to a probability.
PER_STEP, PER_QUANTILE = BIAS / 20, 0.01
# These only approximate a model that is not linear and Gaussian. Their means may have this much more squared
# error than the best possible, as a share of it.
APPROXIMATE, EXCESS = ("ExtendedKalman", "UnscentedKalman", "GaussianSum", "RobustKalman"), 0.25
QUICK = {("LocalLevel", "Kalman")}
# Particles are smoothed by the density of the transition, which these models lack.
CANNOT_SMOOTH = {
    (name, filter_name)
    for name in ("StableRegression", "StochasticGrowth", "Structural with ARIMA")
    for filter_name in ("Auxiliary", "Bootstrap", "Continuous", "EIS")
}


def marks_of(*pair):
    return [] if pair in QUICK else [pytest.mark.slow]


def class_of(name):
    return name.partition(" ")[0]


def first_parameter(model):
    name = min(model.params, key=lambda name: np.ndim(model.params[name]))
    return name, [other for other in model.params if other != name]


def verbs(name, method):
    """Each verb that takes a filter, with its other arguments filled in."""
    model, y, inputs, _, future = case(name)
    (free, fixed), common = first_parameter(model), {"key": KEY, "inputs": inputs}
    # So narrow a prior leaves the likelihood where it is.
    value, reach = model.params[free], 1e-5 * np.abs(model.params[free]) + 1e-9
    priors = {free: jf.distributions.Uniform(value - reach, value + reach)}
    bayes = {"priors": priors, "fixed": fixed, **common}
    return {
        "log_likelihood": lambda: jf.log_likelihood(model, y, method, **common),
        "filter": lambda: jf.filter(model, y, method, **common),
        "smooth": lambda: jf.smooth(model, y, method, **common),
        "forecast": lambda: jf.forecast(model, y, method, future_inputs=future, **common),
        "fit": lambda: jf.fit(
            model, y, method, fixed=fixed, optimizer=optax.sgd(0.01 / LENGTH), max_steps=2, **common
        ),
        "fit_panel": lambda: jf.fit_panel(
            model, [y], method, key=KEY, inputs=[inputs], fixed=fixed, max_steps=1
        ),
        "profile": lambda: jf.profile(
            model, y, method, parameter=free, grid=[model.params[free]], fixed=fixed, **common
        ),
        "forecast_bands": lambda: jf.forecast_bands(model, y, method, future_inputs=future, **common),
        "likelihood_grid": lambda: jf.likelihood_grid(
            model, y, method, grid={free: [model.params[free]]}, **common
        ),
        "sample_posterior": lambda: jf.sample_posterior(
            model, y, method, num_samples=8, num_warmup=8, **bayes
        ),
        "learn": lambda: jf.learn(model, y, jf.learners.SMC2(16, filter=method), **bayes),
        "online": lambda: jf.online(model, y, method, **common),
        "backtest": lambda: jf.backtest(model, y, method, start=LENGTH - 2, fit=False, **common),
        "study": lambda: jf.study(model, method=method, y=y, fit=False, num_replications=8, **common),
        "residuals": lambda: jf.diagnostics.residuals(model, y, method, **common),
    }


def serves(name, filter_name):
    return obstacle(getattr(jf.filters, filter_name)(), describe(*SPECIMENS[name])) is None


def named_in(refusal):
    return set(re.search(r"Filters that can: ([\w, ]+)", str(refusal.value))[1].split(", "))


def approximates(name, method):
    exact = serves(name, "Kalman") and not isinstance(method, jf.filters.RobustKalman)
    return type(method).__name__ in APPROXIMATE and not exact


def joint_bound(ours, theirs):
    return np.hypot(error_bound(ours), error_bound(theirs))


def assert_agrees(ours, theirs, slack):
    """The means of two sets of independent draws differ by no more than their errors and the `slack`."""
    gap = np.abs(np.mean(ours, axis=0) - np.mean(theirs, axis=0))
    np.testing.assert_array_less(gap, joint_bound(ours, theirs) + slack)


def assert_quartiles_agree(shares):
    levels = LEVELS.reshape(-1, *[1] * (shares.ndim - 4))
    gap, bound = shares.mean(axis=(0, 1)) - levels, joint_bound(shares.mean(axis=0), shares.mean(axis=1))
    np.testing.assert_array_less(np.abs(gap), bound + PER_QUANTILE)


@eqx.filter_jit
def states_and_forecast(own, method, many_keys):
    def one(key):
        options = {"key": key, "inputs": own.inputs}
        filtered = jf.filter(own.model, own.y, method, **options)
        ahead = jf.forecast(own.model, own.y, method, future_inputs=own.next_inputs, **options)
        increments = jnp.append(filtered.increments, ahead.log_prob(own.next_y)[0])
        return increments, filtered.quantile(LEVELS)[TIMES], filtered.mean, filtered.status

    return jax.lax.map(one, many_keys)


def sharp_runs(name, method):
    """The results of as many keys as it takes to expose the `BIAS`."""
    parts, exact = [], reference(name)
    for some in keys(1024).reshape(-1, 16) if method.random else [keys(1)]:
        parts.append(jax.device_get(states_and_forecast(case(name), method, some)))
        found = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
        assert np.all(found[3].ok), found[3].message
        if joint_bound(found[0][:, :LENGTH].sum(axis=1), exact.totals) < (BIAS / 2 - PER_STEP) * LENGTH:
            return found
    raise AssertionError("Monte Carlo error would hide the bias.")


def assert_likelihood_agrees(name, increments):
    assert_agrees(centred(increments[:, :LENGTH].sum(axis=1)), reference(name).totals, PER_STEP * LENGTH)
    # One step may take most of what discretisation adds to all, as at an outlier.
    assert_agrees(increments, reference(name).increments, BIAS)


@eqx.filter_jit
def smoothed(own, method, many_keys):
    def one(key):
        result = jf.smooth(own.model, own.y, method, key=key, inputs=own.inputs)
        return result.quantile(LEVELS)[TIMES], result.status

    return jax.lax.map(one, many_keys)


def test_the_specimens_cover_the_catalogue():
    assert all(type(model).__name__ == class_of(name) for name, (model, _) in SPECIMENS.items())
    assert set(map(class_of, SPECIMENS)) == set(jf.models.__all__)


@pytest.mark.parametrize("name", SPECIMENS)
def test_a_pair_that_cannot_work_is_refused_by_every_verb_with_filters_that_can(name):
    able = {filter_name for filter_name in jf.filters.__all__ if serves(name, filter_name)}
    assert able
    for filter_name in set(jf.filters.__all__) - able:
        for verb, call in verbs(name, getattr(jf.filters, filter_name)()).items():
            with pytest.raises(
                ValueError, match=f"{filter_name} cannot serve {class_of(name)}, because"
            ) as refusal:
                call()
            assert named_in(refusal) == able, verb


@pytest.mark.parametrize(
    ("name", "filter_name"),
    [
        pytest.param(name, filter_name, marks=marks_of(name, filter_name))
        for name in SPECIMENS
        for filter_name in jf.filters.__all__
    ],
)
def test_a_pair_that_works_agrees_with_the_reference(name, filter_name):
    if not serves(name, filter_name):
        pytest.skip("refused, as the test before this checks")
    own, exact, method = case(name), reference(name), getattr(jf.filters, filter_name)()
    increments, quartiles, means, status = sharp_runs(name, method)
    while status.warning[0] == Code.GRID_COARSE and (finer := method.refined()) is not None:
        increments, quartiles, means, status = sharp_runs(name, method := finer)
    if np.mean(status.warning != 0) > 0.5:
        assert type(method) is not type(choose(None, describe(own.model, own.inputs))), status.message
        pytest.skip(f"It says itself that it cannot follow this model. {status.message}")
    if approximates(name, method):
        assert np.all(np.mean((means[0] - exact.mean) ** 2, axis=0) <= EXCESS * exact.variance.mean(axis=0))
        assert np.all(smoothed(own, method, keys(1))[1].ok)
        return
    assert_likelihood_agrees(name, increments)
    if describe(own.model, own.inputs)._counts:  # A regime has no quartiles to speak of, but has a mean.
        assert_agrees(means, exact.means, PER_QUANTILE)
        return
    assert_quartiles_agree(exact.share_below(quartiles))

    if (name, filter_name) in CANNOT_SMOOTH:
        with pytest.raises(ValueError, match=r"no density|no log_prob") as refusal:
            verbs(name, method)["smooth"]()
        others = named_in(refusal)
        assert all(serves(name, other) and (name, other) not in CANNOT_SMOOTH for other in others)
    else:
        quartiles, status = smoothed(own, method, keys(12 if method.random else 1))
        assert np.all(status.ok), status.message
        assert_quartiles_agree(exact.share_below(np.asarray(quartiles), smoothed=True))

    fit = verbs(name, method)["fit"]()
    there, deviation = Reference(name, fit.model).totals, np.std(increments[:, :LENGTH].sum(axis=1))
    assert abs(fit.log_likelihood - there.mean()) < error_bound(there) + 6 * deviation + PER_STEP * LENGTH


@pytest.mark.parametrize(
    ("name", "filter_name"),
    [("LocalLevel", "Kalman"), pytest.param("StochasticVolatility", "Bootstrap", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_bias_of_a_hundredth_a_step_is_caught(name, filter_name, sign):
    increments = sharp_runs(name, getattr(jf.filters, filter_name)())[0]
    assert_likelihood_agrees(name, increments)
    with pytest.raises(AssertionError, match="not strictly ordered"):
        assert_likelihood_agrees(name, increments + sign * BIAS)


@pytest.mark.slow
@pytest.mark.parametrize("filter_name", ["ExtendedKalman", "UnscentedKalman"])
@pytest.mark.parametrize("name", ["PoissonCounts", "NonlinearOutliers", "ScalarLinear"])
def test_a_moment_filter_is_its_textbook_form(name, filter_name):
    own = case(name)
    found = jax.jit(lambda: jf.filter(own.model, own.y, getattr(jf.filters, filter_name)()).increments)()
    np.testing.assert_allclose(found, textbook_increments(own, filter_name == "UnscentedKalman"), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "filter_name"),
    [pytest.param(name, None, marks=() if name == "LocalLevel" else pytest.mark.slow) for name in SPECIMENS]
    + [
        pytest.param("LocalLevel", filter_name, marks=pytest.mark.slow)
        for filter_name in jf.filters.__all__
        if filter_name != "Forward"
    ],
)
def test_the_verbs_built_on_those_agree_with_the_reference(name, filter_name):
    """They see a model only through its filter, so each model and each filter meets each of them once."""
    own, exact = case(name), reference(name)
    method = choose(filter_name and getattr(jf.filters, filter_name)(), describe(own.model, own.inputs))
    call = verbs(name, method)
    runs = call["study"]().iloc[0]
    expected, slack = exact.totals.mean(), error_bound(exact.totals) + PER_STEP * LENGTH + 6 * runs["std_dev"]
    increments = call["filter"]().increments
    if approximates(name, method):
        expected, slack = float(increments.sum()), PER_STEP * LENGTH
    found = {
        "study": runs["mean"],
        "log_likelihood": call["log_likelihood"](),
        "likelihood_grid": call["likelihood_grid"]().values[0],
        "online": call["online"]().log_likelihood,
        "residuals": call["residuals"]().increments.sum(),
        "sample_posterior": call["sample_posterior"]().log_likelihoods.mean(),
        "learn": call["learn"]().log_marginal_likelihood,
        "backtest": call["backtest"]().to_frame()["logarithmic"].sum() + increments[:-2].sum(),
    }
    assert {verb: float(v) for verb, v in found.items()} == pytest.approx(
        dict.fromkeys(found, expected), abs=slack
    )
    assert call["fit_panel"]().log_likelihood > expected - slack
    if not method.smooth:
        with pytest.raises(ValueError, match="cannot be profiled") as refusal:
            call["profile"]()
        assert all(serves(name, other) and getattr(jf.filters, other)().smooth for other in named_in(refusal))
    elif np.ndim(own.model.params[first_parameter(own.model)[0]]) == 0:
        assert call["profile"]().log_likelihoods[0] == pytest.approx(expected, abs=slack)
