import json

import pandas as pd
import pytest

from tests.inference.test_mending import PHI, QUIET, SIGMA, exact_volatility


@pytest.mark.slow
def test_the_shell_widens_a_grid(shell):
    pd.Series(QUIET, name="y").to_csv("y.csv", index=False)
    values = f"--fix phi={PHI} --fix sigma={SIGMA} --fix beta=1"
    code, output, messages = shell(f"smooth y.csv --model stochastic-volatility {values} --json")
    assert not code and "grid" not in messages
    exact = exact_volatility(QUIET).log_likelihood
    assert json.loads(output)["log_likelihood"] == pytest.approx(exact, abs=1e-4)
