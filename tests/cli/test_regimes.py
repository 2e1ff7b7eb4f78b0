"""Markov-switching models from the shell."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxfilter as jf


@pytest.mark.slow
def test_a_switching_regression_is_fitted_saved_smoothed_and_forecast(shell, folder):
    data = "macro.csv --column unemp"
    assert shell(f"fit {data} -m 'markov-regression(switching_variance=true)' --save fit.json")[0] == 0
    model = jf.load("fit.json").model
    values = np.concatenate([model.transition_matrix[:, 0], model.intercept, model.scale**2])
    peer = sm.tsa.MarkovRegression(jf.data.us_macro()["unemp"].to_numpy(), 2, switching_variance=True)
    peer = peer.fit(values, em_iter=0)
    assert jf.load("fit.json").log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    high = peer.smoothed_marginal_probabilities[:, 1]
    shell(f"smooth {data} --load fit.json -o states.csv --plot a.png")
    table = pd.read_csv("states.csv")
    np.testing.assert_allclose(table["probability[1]"], high, atol=1e-3)
    assert np.mean(table["most_likely_path"] == (high > 0.5)) > 0.95
    assert (folder / "a.png").exists()
    shell(f"forecast {data} --load fit.json --horizon 1 -o ahead.csv")
    ahead = pd.read_csv("ahead.csv")
    expected = np.array([1 - high[-1], high[-1]]) @ model.transition_matrix
    np.testing.assert_allclose(ahead.filter(like="probability").iloc[0], expected, atol=1e-3)


@pytest.mark.slow
def test_an_autoregression_reports_its_present_regime_alone(shell):
    model = "markov-autoregression(order=2, switching_mean=false, switching_variance=true)"
    shell(f"smooth macro.csv --column realgdp --log --difference -m '{model}' -o states.csv")
    table = pd.read_csv("states.csv", index_col=0)
    np.testing.assert_allclose(table["mean"], table["probability[1]"], atol=1e-6)
    assert table.loc[["1980-01-01", "1995-01-01", "2008-10-01"], "most_likely_path"].tolist() == [1, 0, 1]


def test_the_settings_of_the_start_are_listed_and_checked(shell):
    assert "switching_variance" in shell("models markov-regression")[1]
    code, _, message = shell("fit nile.csv -m 'markov-regression(regimes=3)'")
    assert (code != 0, "num_regimes" in message) == (True, True)
