"""Tables 4.3 to 4.5 and 5.2 to 5.4: forecasts from estimated masses against those of a Gaussian filter.

The thesis scores one observation a replication. Here each fit also forecasts a fresh series, which cuts the
Monte Carlo error of the scores. The tests of calibration still take one forecast a replication.
"""

import jax
import numpy as np

import jaxfilter as jf
from experiments.ng.designs import DESIGNS, KNOWN
from experiments.tables import mean_of, median_of, single
from jaxfilter.forecasting.verb import forecast_from

LENGTH, BURN_IN = 1000, 50
SCORES = ("logarithmic", "quadratic", "spherical", "ranked_probability")
RATES, FORECASTS = ("lower", "upper", "highest_density"), ("gaussian", "masses")


def held_out(trial):
    """The scores, the coverage and one probability integral transform, on a fresh series."""
    length = len(trial.observations)
    # The log score is the filter's increment, which costs nothing. Whole forecasts are made at these times.
    times = np.linspace(BURN_IN, length - 1, 3).astype(int)
    y = jf.simulate(trial.truth, length, key=jax.random.fold_in(trial.key, 1)).observations
    filtered = jf.filter(trial.model, y, trial.method)

    def judge(item):
        belief, outcome = item
        forecast = forecast_from(trial.model, belief, filtered.method, filtered.status)
        pit, inside = forecast.pit(outcome), forecast.highest_density(0.95).contains(outcome)
        hits = {"lower": pit < 0.05, "upper": pit > 0.95, "highest_density": inside}
        return forecast.scores(outcome)._asdict() | hits, pit[0]

    found, pits = jax.lax.map(judge, (jax.tree.map(lambda rows: rows[times - 1], filtered.beliefs), y[times]))
    means = {name: values.astype(float).mean() for name, values in found.items()}
    return means | {"logarithmic": filtered.increments[BURN_IN:].mean(), "pit": pits[-1]}


def replicate(name, count, length=LENGTH, checkpoint=None):
    """A row for each replication in which both methods ran, and a column for each method and quantity."""
    design = DESIGNS[name]()
    methods = {
        "gaussian": jf.Estimator(design.gaussian_filter, model=design.gaussian, fit=False),
        "masses": jf.Estimator(jf.filters.ErrorGrid(), model=design.unknown, fixed=KNOWN),
    }
    key = jax.random.fold_in(jax.random.key(0), list(DESIGNS).index(name))
    table = jf.study(
        design.truth,
        length,
        methods,
        key=key,
        num_replications=count,
        statistic=held_out,
        std_errors=None,
        raw=True,
        checkpoint=checkpoint,
    )
    table = table[table["quantity"].isin([*SCORES, *RATES, "pit"]) & ~table["failed"]]
    return table.pivot(index="replication", columns=["method", "quantity"], values="estimate").dropna()


def scores(found):
    for score in SCORES:
        values = {forecast: found[forecast, score] for forecast in FORECASTS}
        gains = values["masses"] - values["gaussian"]
        for quantity, column in (values | {"gain": gains}).items():
            yield {"score": score, "quantity": quantity, **mean_of(column)}
        if score == "logarithmic":  # One outlier far beyond the grid can swamp its mean.
            yield {"score": score, "quantity": "median gain", **median_of(gains)}


def tests_of(pit):
    """The three tests of calibration."""
    tests = {
        "Pearson": jf.diagnostics.pearson_test,
        "Berkowitz": jf.diagnostics.berkowitz_test,
        "Jarque-Bera": jf.diagnostics.jarque_bera_test,
    }
    for name, test in tests.items():
        result = test(pit)
        yield {"quantity": name, **single(result.statistic, runs=len(pit)), "p_value": float(result.p_value)}


def calibration(found):
    return [{"forecast": name} | row for name in FORECASTS for row in tests_of(found[name, "pit"])]


def coverage(found):
    return [
        {"forecast": name, "quantity": rate, **mean_of(100 * found[name, rate])}
        for name in FORECASTS
        for rate in RATES
    ]


def run(out, names, count, length):
    kinds = {"scores": scores, "tests of calibration": calibration, "coverage in percent": coverage}
    for numbers, volatile in ((("4.3", "4.4", "4.5"), False), (("5.2", "5.3", "5.4"), True)):
        own = [name for name in names if name.startswith("volatility") == volatile]
        found = {name: replicate(name, count, length, out.checkpoint(name, length)) for name in own}
        for number, (title, rows_of) in zip(numbers, kinds.items(), strict=True) if own else ():
            rows = [{"design": name} | row for name in own for row in rows_of(found[name])]
            out.table(f"table{number}", f"Table {number}: {title}, from {count} series of {length}", rows)
