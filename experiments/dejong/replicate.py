"""Runs of one filter under many keys."""

import time
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf
from experiments.replications import replicated
from experiments.tables import deviation_of, mean_of, single


class Runs(NamedTuple):
    values: np.ndarray
    seconds: float
    """Processor time for one evaluation."""

    @property
    def mean(self):
        return self.values.mean()

    @property
    def deviation(self):
        return deviation_of(self.values)["ours"]

    @property
    def cost(self):
        """Variance times seconds. The paper's relative time efficiency is a ratio of these."""
        return self.deviation**2 * self.seconds


@eqx.filter_jit
def log_likelihood(model, y, method, key):
    """Compiled, so that a filter's doubts, which are the subject of some tables, raise no warnings."""
    return jf.log_likelihood(model, y, method, key=key)


def replicate(model, y, method, count, clock=time.process_time, checkpoint=None):
    """The log-likelihood under `count` keys, and the time of one evaluation unless `clock` is None."""
    values, seconds = replicated(model, y, method, count, checkpoint=checkpoint)[:, 0], []
    if clock is None:
        return Runs(values, np.nan)
    for seed in range(4):
        key, start = jax.random.key(seed), clock()
        log_likelihood(model, y, method, key).block_until_ready()
        seconds.append(clock() - start)
    return Runs(values, np.median(seconds[1:]))


def compared(out, labels, model, y, methods, options, baseline):
    """Rows for `methods`, a mapping from a name and a size to a filter. `baseline` has an efficiency of 1."""
    # A quick run is not timed, because its code is not optimised.
    count, clock = options.replications or 100, None if options.quick else time.process_time
    found = {
        key: replicate(model, y, method, count, clock, out.checkpoint(*labels, *key))
        for key, method in methods.items()
    }
    rows = []
    for (name, size), runs in found.items():
        ratio = found[baseline].cost / runs.cost
        # Each of the two variances has a relative error of the root of 2 / (count - 1).
        error = ratio * 2 / np.sqrt(count - 1) * ((name, size) != baseline)
        cells = {"mean": mean_of(runs.values), "deviation": deviation_of(runs.values)}
        if clock:
            cells |= {"seconds": single(runs.seconds), "efficiency": single(ratio, error, count)}
        rows += [{"filter": name, "N": size, "quantity": quantity} | cell for quantity, cell in cells.items()]
    return rows
