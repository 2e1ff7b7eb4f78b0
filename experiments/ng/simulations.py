"""Tables 4.3 to 4.5 and 5.2 to 5.4: forecasts from estimated masses against those of a Gaussian filter.

The thesis scores one observation a replication. Here each fit also forecasts a fresh series, which cuts the
Monte Carlo error of the scores. The tests of calibration still take one forecast a replication.
"""

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from experiments.ng.designs import DESIGNS, KNOWN
from jaxfilter.forecasting.verb import forecast_from

LENGTH, BURN_IN = 1000, 50
# The log score is the filter's increment, which costs nothing. Whole forecasts are made at these times.
TIMES = np.linspace(BURN_IN, LENGTH - 1, 3).astype(int)
SCORES = ("logarithmic", "quadratic", "spherical", "ranked_probability")


def held_out(trial):
    """The scores, the coverage and one probability integral transform, on a fresh series."""
    y = jf.simulate(trial.truth, LENGTH, key=jax.random.fold_in(trial.key, 1)).observations
    filtered = jf.filter(trial.model, y, trial.method)

    def judge(item):
        belief, outcome = item
        forecast = forecast_from(trial.model, belief, filtered.method, filtered.status)
        pit, inside = forecast.pit(outcome), forecast.highest_density(0.95).contains(outcome)
        hits = {"lower": pit < 0.05, "upper": pit > 0.95, "highest_density": inside}
        return forecast.scores(outcome)._asdict() | hits, pit[0]

    found, pits = jax.lax.map(judge, (jax.tree.map(lambda rows: rows[TIMES - 1], filtered.beliefs), y[TIMES]))
    means = {name: values.astype(float).mean() for name, values in found.items()}
    return means | {"logarithmic": filtered.increments[BURN_IN:].mean(), "pit": pits[-1]}


def replicate(name, count):
    """A row for each replication in which both methods ran, and a column for each method and quantity."""
    design = DESIGNS[name]()
    methods = {
        "gaussian": jf.Estimator(design.gaussian_filter, model=design.gaussian, fit=False),
        "unknown": jf.Estimator(jf.filters.ErrorGrid(), model=design.unknown, fixed=KNOWN),
    }
    key = jax.random.fold_in(jax.random.key(0), list(DESIGNS).index(name))
    table = jf.study(
        design.truth,
        LENGTH,
        methods,
        key=key,
        num_replications=count,
        statistic=held_out,
        std_errors=None,
        raw=True,
    )
    table = table[
        table["quantity"].isin([*SCORES, "lower", "upper", "highest_density", "pit"]) & ~table["failed"]
    ]
    return table.pivot(index="replication", columns=["method", "quantity"], values="estimate").dropna()


def scores(found):
    rows = {}
    for score in SCORES:
        ours, theirs = found["unknown", score], found["gaussian", score]
        test = jf.diagnostics.score_difference_test(ours, theirs, lags=0)
        rows[score] = [theirs.mean(), ours.mean(), test.difference, test.std_error]
    # One outlier far beyond the grid can swamp the mean of the log scores.
    ours, theirs = found["unknown", "logarithmic"], found["gaussian", "logarithmic"]
    rows["logarithmic, median"] = [theirs.median(), ours.median(), (ours - theirs).median(), np.nan]
    return pd.DataFrame(rows, ["gaussian", "unknown", "gain", "std. error"]).T


def calibration(found):
    tests = {
        "Pearson": jf.diagnostics.pearson_test,
        "Berkowitz": jf.diagnostics.berkowitz_test,
        "Jarque-Bera": jf.diagnostics.jarque_bera_test,
    }

    def cell(result):
        return f"{result.statistic:.1f}{'*' * bool(result.p_value < 0.05)}"

    methods = ("gaussian", "unknown")
    return pd.DataFrame(
        {n: [cell(test(found[m, "pit"])) for m in methods] for n, test in tests.items()}, methods
    )


def coverage(found):
    return 100 * found.mean().unstack()[["lower", "upper", "highest_density"]]


def run(names, count):
    for name in names:
        found = replicate(name, count)
        tables = ("5.2", "5.3", "5.4") if name.startswith("volatility") else ("4.3", "4.4", "4.5")
        print(f"\n{name}: {len(found)} of {count} replications")
        print(
            f"Table {tables[0]}, scores\n{scores(found).to_string(float_format='{:.4f}'.format, na_rep='')}"
        )
        print(f"Table {tables[1]}, calibration (* rejects at 5%)\n{calibration(found)}")
        print(f"Table {tables[2]}, coverage in percent\n{coverage(found).round(1)}", flush=True)
