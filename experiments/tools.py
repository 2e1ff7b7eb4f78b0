"""The reference data and the clock, for experiments and benchmarks."""

import os
import statistics
import sys
import time
from pathlib import Path


def data_file(name):
    """A file of the reference data."""
    path = Path(os.environ.get("JAXFILTER_DATA", Path(__file__).parents[2] / "shared" / "data")) / name
    if not path.exists():
        sys.exit(f"{name} not found: set JAXFILTER_DATA to the folder of reference data.")
    return path


def dated(name):
    """A file of the reference data, indexed by its dates."""
    import pandas as pd

    return pd.read_csv(data_file(name), index_col=0, parse_dates=True)


def timed(function, repeats):
    """The results of `function(i)`, which must wait for its answer, and its median seconds when warm."""
    function(0)
    results, seconds = [], []
    for i in range(repeats):
        start = time.perf_counter()
        results.append(function(i))
        seconds.append(time.perf_counter() - start)
    return results, statistics.median(seconds)
