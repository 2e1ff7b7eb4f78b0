"""Iterated filtering and its profiles, beside the enumerated likelihood of a simulator."""

import numpy as np
import pytest
from scipy import optimize

import jaxfilter as jf
from jaxfilter.inference.mle.iterated.adjusted import adjust
from tests.reference import keys
from tests.simulator_models import DEATHS, Dying, Opaque, exact

BEST = optimize.minimize(lambda v: -exact(*v), [0.1, 0.9], method="Nelder-Mead")


@pytest.mark.optimised
def test_fit_iterates_a_simulator_with_no_gradient_to_its_maximum(tmp_path):
    with pytest.warns(jf.FitWarning, match="no standard errors"):
        fit = jf.fit(Opaque(0.3, 0.5), DEATHS, jf.filters.Bootstrap(256), key=keys(1)[0])
    # A tenth of a log point is under half a standard error.
    assert fit.converged and exact(*fit.params.values()) > -BEST.fun - 0.1
    assert abs(fit.log_likelihood - exact(*fit.params.values())) < 4 * fit.log_likelihood_error < 0.2
    assert [len(ax.lines) for ax in jf.plots.traces(fit)] == [4, 4, 4]
    jf.save(fit, tmp_path / "fit.json")
    np.testing.assert_array_equal(
        jf.load(tmp_path / "fit.json", classes=Opaque).traces["risk"], fit.traces["risk"]
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_short_search_has_not_converged():
    with pytest.warns(jf.FitWarning):
        fit = jf.iterated_filtering(
            Dying(0.6, 0.2), DEATHS, key=keys(1)[0], num_iterations=10, step_sizes={"risk": 0.005}
        )
    assert not fit.converged


@pytest.mark.slow
@pytest.mark.optimised
def test_the_adjusted_interval_is_the_exact_profiles():
    def drop(risk):
        return optimize.minimize_scalar(lambda seen: -exact(risk, seen), bounds=(0.1, 3)).fun - BEST.fun

    found = jf.profile(Dying(), DEATHS, key=keys(1)[0], parameter="risk")
    # The smoother's bias and the searches' shortfall each move an end by about a tenth of a log point.
    np.testing.assert_allclose([drop(end) for end in found.interval], 1.92, atol=0.3)
    assert 1.92 < found.cutoff < 2.1
    assert jf.plots.profile(found).lines


def test_noise_widens_the_cutoff():
    x, rng = np.linspace(-4, 4, 30), np.random.default_rng(0)
    exactly = adjust(x, -(x**2) / 2, 0.95)
    np.testing.assert_allclose([exactly.cutoff, *exactly.ends], [1.9207, -1.96, 1.96], atol=0.02)
    cutoffs = [adjust(x, -(x**2) / 2 + 2 * rng.normal(size=len(x)), 0.95).cutoff for _ in range(5)]
    assert min(cutoffs) > 1.9207
    assert adjust(x, -np.exp(-x), 0.95).ends[1] == np.inf


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": jf.filters.Continuous()}, "runs a Bootstrap filter"),
        ({"cooling": 0}, "cooling is a share"),
        ({"starts": 0}, "starts"),
        ({"key": None}, "needs a key"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.iterated_filtering(Dying(), DEATHS, **{"key": keys(1)[0]} | settings)


def test_fit_spends_passes_in_proportion_to_max_steps_and_refuses_priors():
    arguments = Opaque(0.3, 0.5), DEATHS, jf.filters.Bootstrap(256)
    with pytest.warns(jf.FitWarning):
        fit = jf.fit(*arguments, key=keys(1)[0], max_steps=50)
    assert fit.traces["log_likelihood"].shape == (4, 4)
    with pytest.raises(ValueError, match="takes no priors and no penalty"):
        jf.fit(*arguments, key=keys(1)[0], penalty=lambda model: 0.0)
