"""What `backtest` returns."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.core.addresses import element_labels
from jaxfilter.diagnostics import calibration
from jaxfilter.diagnostics.comparison import score_difference_test
from jaxfilter.diagnostics.origins import Walk, Windows
from jaxfilter.engine.filter import Filter
from jaxfilter.forecasting.scores import Scores
from jaxfilter.support.checks import require_choice
from jaxfilter.support.labels import Labels
from jaxfilter.support.tables import summary_text

if TYPE_CHECKING:
    import pandas as pd

_FORECAST_COLUMNS = ("mean", "variance", "lower", "median", "upper", "pit", "covered", "nominal")
_RATES = ("coverage", "lower_tail", "upper_tail")
_PIT_TESTS = ("pearson", "berkowitz", "jarque_bera")
_SIGNIFICANT = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Backtest:
    """Out-of-sample forecasts and how well they did. Higher scores are better.

    Forecasts h steps ahead are dependent even when right, so the tests of calibration and coverage (Ng
    2012, section 4.2) take every h-th. The means take all.

    Attributes:
        level: The probability of the intervals.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> result = jf.backtest(model, flow, fit=False, start=90)
        >>> round(float(result.table["rmse"].iloc[0]))
        141
    """

    table: "pd.DataFrame"
    """A row for each model, horizon and, for vectors, series: mean scores, coverage, and tests' p-values."""
    params: "pd.DataFrame"
    """A row for each fit and parameter: `model`, `origin`, `parameter`, `estimate` and `converged`."""
    methods: dict[str, Filter]
    """The filter that ran for each model."""
    level: float
    notes: tuple[str, ...]
    """Sentences on whatever needs care."""
    index: "pd.Index"
    """The times that were forecast."""
    _forecasts: "pd.DataFrame"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each forecast, with its outcome, transform and scores.

        `origin` is the last time that it saw. `lower` and `upper` bound the central interval. `covered` is
        1 if the outcome fell in the highest-density region, whose probability is `nominal`.
        """
        return self._forecasts.copy()

    def compare(self, baseline: str | None = None) -> "pd.DataFrame":
        """`score_difference_test` of each other model's scores against `baseline`, by default the first."""
        names = list(self.methods)
        if len(names) < 2:
            raise ValueError("A comparison needs several models: pass them to backtest as a mapping by name.")
        require_choice("baseline", names[0] if baseline is None else baseline, names)
        return _comparison(self._forecasts, baseline or names[0])

    def summary(self) -> str:
        """The table as text, with a star on whatever is significant at 5%."""

        def cell(row: Mapping[str, Any], name: str, form: str) -> str:
            star = "*" if row.get(f"{name}_p", 1) < _SIGNIFICANT else " " * (f"{name}_p" in row)
            return "-" if np.isnan(row[name]) else format(row[name], form) + star

        shown = {"count": ("n", "d"), "logarithmic": ("log", ".4f"), "gain": ("gain", ".4f")}
        shown |= {"quadratic": ("quadratic", ".4g"), "spherical": ("spherical", ".4g")}
        shown |= {"ranked_probability": ("ranked", ".4g")}
        shown |= {name: (name.removesuffix("_tail"), ".1%") for name in _RATES}
        shown |= {
            f"{name}_p": (title, ".3f")
            for name, title in zip(_PIT_TESTS, ("Pearson", "LR", "JB"), strict=True)
        }
        shown, keys = {name: how for name, how in shown.items() if name in self.table}, _keys(self.table)
        rows = [[*keys, *(title for title, _ in shown.values())]]
        for row in self.table.to_dict("records"):
            rows.append(
                [*(str(row[k]) for k in keys), *(cell(row, name, how[1]) for name, how in shown.items())]
            )
        percent = 100 * self.level
        facts = {
            "Scores": "higher is better" + "; gain is in log score over the first model" * ("gain" in shown),
            "Coverage": f"of {percent:g}% highest-density regions and {100 - percent:g}% tails",
            "Tests": "p-values of Pearson, Berkowitz (LR) and Jarque-Bera; * is significant at 5%",
            "Filters": ", ".join(f"{name}: {method!r}" for name, method in self.methods.items()),
        }
        first, last = self.index[[0, -1]].astype(str)
        return summary_text(f"Backtest from {first} to {last}", rows, facts, self.notes)

    def __repr__(self) -> str:
        return str(self.summary())


def collect(walks: Mapping[str, Walk], data: Windows, labels: Labels) -> Backtest:
    """Assemble the result."""
    import pandas as pd

    index = labels.index(len(data.y))
    forecasts = pd.concat(
        [_rows(name, walk, data, labels) for name, walk in walks.items()], ignore_index=True
    )
    keys = _keys(forecasts)
    table = pd.DataFrame(
        {**dict(zip(keys, values, strict=True)), **_verdict(group, data.level)}
        for values, group in forecasts.groupby(keys, sort=False)
    )
    if len(walks) > 1:
        gains = _comparison(forecasts, next(iter(walks))).query("score == 'logarithmic'")
        gains = table[keys].merge(gains, how="left", on=keys)
        place = list(table).index("coverage")
        table.insert(place, "gain_p", gains["p_value"])
        table.insert(place, "gain", gains["difference"])
    estimates = [
        (name, index[origin - 1], label, float(entry), fit.converged)
        for name, walk in walks.items()
        for origin, fit in walk.fits.items()
        for parameter, value in fit.params.items()
        for label, entry in zip(element_labels(parameter, np.shape(value)), np.ravel(value), strict=True)
    ]
    return Backtest(
        table=table,
        params=pd.DataFrame(estimates, columns=["model", "origin", "parameter", "estimate", "converged"]),
        methods={name: walk.method for name, walk in walks.items()},
        level=data.level,
        notes=tuple(f"{name}: {note}" for name, walk in walks.items() for note in walk.notes),
        index=index[data.origins[0] :],
        _forecasts=forecasts,
    )


def _keys(frame: "pd.DataFrame") -> list[str]:
    return [name for name in ("model", "horizon", "series") if name in frame]


def _rows(name: str, walk: Walk, data: Windows, labels: Labels) -> "pd.DataFrame":
    """One model's forecasts of the times within the data."""
    import pandas as pd

    y, index = data.y.reshape(len(data.y), -1), labels.index(len(data.y))
    step, series, count = np.indices((data.horizon, y.shape[1], len(data.origins))).reshape(3, -1)
    step, series, count = (x[count + step < len(data.origins)] for x in (step, series, count))
    origin = data.origins[0] + count
    columns: dict[str, Any] = {"model": name, "horizon": step + 1}
    if y.shape[1] > 1:
        names = labels.columns if len(set(labels.columns)) == y.shape[1] else range(y.shape[1])
        columns["series"] = [names[i] for i in series]
    observed = y[origin + step, series]
    columns |= {"origin": index[origin - 1], "time": index[origin + step]}
    columns["observed"] = np.exp(observed) if data.logged else observed
    for column in (*_FORECAST_COLUMNS, *Scores._fields, *["joint_logarithmic"] * (y.shape[1] > 1)):
        columns[column] = walk.columns[column].reshape(len(data.origins), data.horizon, -1)[
            count, step, series
        ]
    return pd.DataFrame(columns)


def _verdict(group: "pd.DataFrame", level: float) -> dict[str, float]:
    """The row of the table for one model, horizon and series. A test with too few forecasts gives NaN."""
    scored = group[group["pit"].notna()]
    row: dict[str, float] = {
        "count": len(scored),
        "failures": int(group["observed"].notna().sum()) - len(scored),
    }
    errors = scored["observed"] - scored["mean"]
    row["rmse"] = float(np.sqrt((errors**2).mean(skipna=False)))
    row |= {
        name: float(scored[name].mean()) for name in (*Scores._fields, "joint_logarithmic") if name in group
    }
    events = (scored["covered"], scored["pit"] < 1 - level, scored["pit"] > level)
    for name, event in zip(_RATES, events, strict=True):
        row |= {name: float(event.mean()), f"{name}_p": np.nan}
    # Forecasts that overlap are dependent even when right, so the tests take every h-th.
    apart = group.iloc[:: group["horizon"].iloc[0]]
    with contextlib.suppress(ValueError):
        nominal = min(apart["nominal"].mean(), 1 - 1e-12)
        row["coverage_p"] = calibration.coverage_test(apart["covered"], nominal).p_value
    with contextlib.suppress(ValueError):
        found = calibration.tail_coverage_test(apart["pit"], 1 - level)
        row |= {f"{side}_tail_p": test.p_value for side, test in found.items()}
    for name in _PIT_TESTS:
        row[f"{name}_p"] = np.nan
        with contextlib.suppress(ValueError):
            row[f"{name}_p"] = getattr(calibration, f"{name}_test")(apart["pit"]).p_value
    return row


def _comparison(forecasts: "pd.DataFrame", baseline: str) -> "pd.DataFrame":
    """The tests against a baseline. One with too few scores or an infinite one gives NaN."""
    import pandas as pd

    keys, rows = _keys(forecasts), []
    groups = dict(iter(forecasts.groupby(keys, sort=False)))
    for values, group in groups.items():
        for score in () if values[0] == baseline else Scores._fields:
            ones, others = group[score].to_numpy(), groups[(baseline, *values[1:])][score].to_numpy()
            row = dict(zip(keys, values, strict=True)) | {"score": score}
            row |= dict.fromkeys(("difference", "std_error", "statistic", "p_value"), np.nan)
            with contextlib.suppress(ValueError):
                test = score_difference_test(ones, others, horizon=values[1])._asdict()
                row |= {name: test[name] for name in row if name in test}
            rows.append(row)
    return pd.DataFrame(rows)
