"""A fit that takes new rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxfilter as jf
from jaxfilter import components as c

FLOW = jf.data.nile()


@pytest.fixture(scope="module")
def fit():
    return jf.fit(jf.models.LocalLevel, FLOW[:80], std_errors="sandwich")


def test_without_a_refit_it_equals_statsmodels_at_the_same_values(fit):
    found = fit.extend(FLOW[80:90]).extend(FLOW[90:].to_numpy())
    peer = sm.tsa.UnobservedComponents(FLOW, "llevel", use_exact_diffuse=True)
    expected = peer.smooth(np.square(list(fit.params.values())))
    assert found.log_likelihood == pytest.approx(expected.llf_obs[1:].sum(), rel=1e-9)
    ahead = jf.forecast(found.model, found.y, horizon=2).to_frame()["mean"]
    pd.testing.assert_series_equal(
        ahead, expected.forecast(2), check_names=False, check_freq=False, rtol=1e-6
    )
    assert (found.params, found.num_observations, fit.num_observations) == (fit.params, 99, 79)
    assert len(found.notes) == 1 and "first 80 rows" in found.notes[0]


def test_a_refit_is_the_fit_of_all_rows(fit):
    found = fit.extend(FLOW[80:90]).extend(FLOW[90:], refit=True)
    expected = jf.fit(jf.models.LocalLevel, FLOW, std_errors="sandwich")
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=2e-3)
    assert not found.notes


@pytest.mark.slow
def test_inputs_go_by_name_and_coefficients_take_the_new_rows_in():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["y", "a", "b"])
    fit = jf.fit(
        jf.models.Structural(c.Regression(2), c.Noise()), table["y"][:20], inputs=table[["a", "b"]][:20]
    )
    found = fit.extend(table["y"][20:], inputs=table[["b", "a"]][20:])
    expected = np.linalg.lstsq(table[["a", "b"]], table["y"])[0]
    np.testing.assert_allclose(list(found.coefficients.values()), expected)
    pd.testing.assert_frame_equal(found.inputs, table[["a", "b"]])
    with pytest.raises(ValueError, match="inputs must have the same entries"):
        fit.extend(table["y"][20:])


@pytest.mark.parametrize(
    ("rows", "message"),
    [(FLOW[79:], "do not follow"), (np.ones((3, 2)), "A new row of y"), ([], "one or more")],
)
def test_mistakes_are_named(fit, rows, message):
    with pytest.raises(ValueError, match=message):
        fit.extend(rows)
