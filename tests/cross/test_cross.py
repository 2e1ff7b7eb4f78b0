"""Every catalogue model with every filter and verb: it agrees with the reference, or is refused helpfully.

All refusals, and some of the pairs that work, run in `make test`. The others are marked slow.
"""

import re

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxfilter as jf
from jaxfilter.core.structure import describe
from jaxfilter.inference.selection import choose, obstacle
from tests.cross.catalogue import LENGTH, SPECIMENS, Reference, case, reference
from tests.reference import assert_mean_close, keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning", "ignore::jaxfilter.FilterWarning")
KEY, LEVELS = jax.random.key(2), np.array([0.25, 0.5, 0.75])
# What a filter's own discretisation may add, at its default size, to a probability or a log density.
ALLOWANCE = 0.02
# These only approximate a model that is not linear and Gaussian: a quartile may be off by a quarter.
APPROXIMATE, ROUGH = ("ExtendedKalman", "UnscentedKalman", "GaussianSum", "RobustKalman"), 0.25
QUICK = {("LocalLevel", "Kalman"), ("PoissonCounts", "Grid"), ("StochasticDuration", "Continuous")}
# Particles are smoothed by the density of the transition, which these models lack.
CANNOT_SMOOTH = {
    (name, filter_name)
    for name in ("StableRegression", "StochasticGrowth")
    for filter_name in ("Auxiliary", "Bootstrap", "Continuous", "EIS")
}


def first_parameter(model):
    name = min(model.params, key=lambda name: np.ndim(model.params[name]))
    return name, [other for other in model.params if other != name]


def verbs(name, method):
    """Each verb that takes a filter, with its other arguments filled in."""
    model, y, inputs, _, future = case(name)
    (free, fixed), common = first_parameter(model), {"key": KEY, "inputs": inputs}
    priors = {
        free: jf.distributions.Uniform(0.99 * model.params[free] - 1e-9, 1.01 * model.params[free] + 1e-9)
    }
    bayes = {"priors": priors, "fixed": fixed, **common}
    return {
        "log_likelihood": lambda: jf.log_likelihood(model, y, method, **common),
        "filter": lambda: jf.filter(model, y, method, **common),
        "smooth": lambda: jf.smooth(model, y, method, **common),
        "forecast": lambda: jf.forecast(model, y, method, future_inputs=future, **common),
        "fit": lambda: jf.fit(
            model, y, method, fixed=fixed, optimizer=optax.sgd(0.01), max_steps=2, **common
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
        "backtest": lambda: jf.backtest(model, y, method, start=2, fit=False, **common),
        "study": lambda: jf.study(model, method=method, y=y, fit=False, num_replications=8, **common),
        "residuals": lambda: jf.diagnostics.residuals(model, y, method, **common),
    }


def serves(name, filter_name):
    return obstacle(getattr(jf.filters, filter_name)(), describe(*SPECIMENS[name])) is None


def named_in(refusal):
    return set(re.search(r"Filters that can: ([\w, ]+)", str(refusal.value))[1].split(", "))


def allowance(name, method):
    exact = serves(name, "Kalman") and not isinstance(method, jf.filters.RobustKalman)
    return ROUGH if type(method).__name__ in APPROXIMATE and not exact else ALLOWANCE


def assert_agrees(draws, exact, slack):
    if len(draws) == 1:
        np.testing.assert_allclose(draws[0], np.broadcast_to(exact, np.shape(draws[0])), rtol=0, atol=slack)
    else:
        assert_mean_close(draws, exact, slack)


@eqx.filter_jit
def states_and_forecast(own, method, many_keys):
    def one(key):
        options = {"key": key, "inputs": own.inputs}
        filtered = jf.filter(own.model, own.y, method, **options)
        ahead = jf.forecast(own.model, own.y, method, future_inputs=own.next_inputs, **options)
        return filtered, filtered.quantile(LEVELS), ahead.log_prob(own.next_y)[0]

    return jax.lax.map(one, many_keys)


@eqx.filter_jit
def smoothed(own, method, many_keys):
    def one(key):
        result = jf.smooth(own.model, own.y, method, key=key, inputs=own.inputs)
        return result.quantile(LEVELS), result.status

    return jax.lax.map(one, many_keys)


def test_the_specimens_cover_the_catalogue():
    assert {name: type(model).__name__ for name, (model, _) in SPECIMENS.items()} == {
        n: n for n in jf.models.__all__
    }


@pytest.mark.parametrize("name", SPECIMENS)
def test_a_pair_that_cannot_work_is_refused_by_every_verb_with_filters_that_can(name):
    able = {filter_name for filter_name in jf.filters.__all__ if serves(name, filter_name)}
    assert able
    for filter_name in set(jf.filters.__all__) - able:
        for verb, call in verbs(name, getattr(jf.filters, filter_name)()).items():
            with pytest.raises(ValueError, match=f"{filter_name} cannot serve {name}, because") as refusal:
                call()
            assert named_in(refusal) == able, verb


@pytest.mark.parametrize(
    ("name", "filter_name"),
    [
        pytest.param(name, filter_name, marks=() if (name, filter_name) in QUICK else pytest.mark.slow)
        for name in SPECIMENS
        for filter_name in jf.filters.__all__
    ],
)
def test_a_pair_that_works_agrees_with_the_reference(name, filter_name):
    if not serves(name, filter_name):
        pytest.skip("refused, as the test before this checks")
    own, exact, method = case(name), reference(name), getattr(jf.filters, filter_name)()
    many_keys, slack = keys(12 if method.random else 1), exact.bound + allowance(name, method)
    levels = LEVELS.reshape(-1, *[1] * (exact.states.ndim - 2))

    filtered, quartiles, ahead = states_and_forecast(own, method, many_keys)
    if filter_name == "Grid" and "Raise num_points" in filtered.status.message:
        method = jf.filters.Grid(512)
        filtered, quartiles, ahead = states_and_forecast(own, method, many_keys)
    assert np.all(filtered.status.ok), filtered.status.message
    if filter_name in APPROXIMATE and np.all(filtered.status.warning):
        return  # It says itself that it cannot follow this model.
    assert_agrees(exact.share_below(np.asarray(quartiles)), levels, slack)
    assert_agrees(filtered.increments, exact.increments[:LENGTH], 2 * slack)
    assert_agrees(ahead, exact.increments[LENGTH], 2 * slack)

    if (name, filter_name) in CANNOT_SMOOTH:
        with pytest.raises(ValueError, match=r"no density|no log_prob") as refusal:
            verbs(name, method)["smooth"]()
        others = named_in(refusal)
        assert all(serves(name, other) and (name, other) not in CANNOT_SMOOTH for other in others)
    else:
        quartiles, status = smoothed(own, method, many_keys)
        assert np.all(status.ok), status.message
        assert_agrees(exact.share_below(np.asarray(quartiles), smoothed=True), levels, slack)

    fit = verbs(name, method)["fit"]()
    margin = 2 * slack + 5 * max(np.std(filtered.log_likelihood), fit.log_likelihood_error or 0.0)
    if fit.on_boundary:  # Four observations may show no noise at all, and then no path comes near them.
        assert fit.log_likelihood > exact.log_likelihood - margin
    else:
        there = Reference(name, fit.model)
        assert abs(fit.log_likelihood - there.log_likelihood) < there.bound + margin


@pytest.mark.parametrize(
    ("name", "filter_name"),
    [pytest.param(name, None, marks=() if name == "LocalLevel" else pytest.mark.slow) for name in SPECIMENS]
    + [pytest.param("LocalLevel", filter_name, marks=pytest.mark.slow) for filter_name in jf.filters.__all__],
)
def test_the_verbs_built_on_those_agree_with_the_reference(name, filter_name):
    """They see a model only through its filter, so each model and each filter meets each of them once."""
    own, exact = case(name), reference(name)
    method = choose(filter_name and getattr(jf.filters, filter_name)(), describe(own.model, own.inputs))
    call = verbs(name, method)
    runs = call["study"]().iloc[0]
    slack = exact.bound + 2 * allowance(name, method) + 6 * runs["std_dev"]
    found = {
        "study": runs["mean"],
        "log_likelihood": call["log_likelihood"](),
        "likelihood_grid": call["likelihood_grid"]().values[0],
        "online": call["online"]().log_likelihood,
        "residuals": call["residuals"]().increments.sum(),
        "sample_posterior": call["sample_posterior"]().log_likelihoods.mean(),
        "learn": call["learn"]().log_marginal_likelihood,
        "backtest": call["backtest"]().to_frame()["logarithmic"].sum() + exact.increments[:2].sum(),
    }
    assert {verb: float(v) for verb, v in found.items()} == pytest.approx(
        dict.fromkeys(found, exact.log_likelihood), abs=slack
    )
    assert call["fit_panel"]().log_likelihood > exact.log_likelihood - slack
    if not method.smooth:
        with pytest.raises(ValueError, match="cannot be profiled") as refusal:
            call["profile"]()
        assert all(serves(name, other) and getattr(jf.filters, other)().smooth for other in named_in(refusal))
    elif np.ndim(own.model.params[first_parameter(own.model)[0]]) == 0:
        assert call["profile"]().log_likelihoods[0] == pytest.approx(exact.log_likelihood, abs=slack)
