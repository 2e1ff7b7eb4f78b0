"""The rows of a table: labels, then `ours`, its Monte Carlo `error`, and the number of `runs` behind it."""

import numpy as np
import pandas as pd


def single(value, error=np.nan, runs=1):
    """A value that is no average. Extremes and test statistics have no standard error."""
    return {"ours": float(value), "error": float(error), "runs": runs}


def mean_of(values):
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore", over="ignore"):
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return single(values.mean(), error, len(values))


def median_of(values):
    """Its error comes from the ranks one binomial deviation to each side."""
    low, median, high = np.quantile(values, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values)))
    return single(median, (high - low) / 2 if len(values) > 1 else np.nan, len(values))


def deviation_of(values):
    """The standard deviation. Its error is that of a normal sample."""
    with np.errstate(invalid="ignore", over="ignore"):
        deviation = np.std(np.asarray(values, float), ddof=1)
    return single(deviation, deviation / np.sqrt(2 * (len(values) - 1)), len(values))


def estimates_of(fit):
    """A fit's scalar parameters, with their statistical `std_error`, and its log-likelihood."""
    for name, value in fit.params.items():
        if np.ndim(value) == 0:
            yield {"quantity": name, **single(value), "std_error": float(fit.std_errors.get(name, np.nan))}
    yield {"quantity": "log-likelihood", **single(fit.log_likelihood)}


def beside_published(table, source, across):
    """`table` with the columns `published` and `published_error`.

    The CSV file `source` has some of the table's labels, then a column for each value of the label `across`.
    A cell is a number, a number ± its error, or empty.
    """
    wide = pd.read_csv(source, dtype=str)
    labels = [name for name in wide if name in table]
    long = wide.melt(labels, var_name=across, value_name="cell")
    numbers = long["cell"].str.split(" ± ", expand=True).reindex(columns=[0, 1]).astype(float)
    found = table[[*labels, across]].astype(str).merge(long.join(numbers), how="left", validate="many_to_one")
    return table.assign(published=found[0].to_numpy(), published_error=found[1].to_numpy())
