"""Runs of one filter under many keys."""

import time
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf


class Runs(NamedTuple):
    mean: float
    deviation: float
    seconds: float
    """Processor time for one evaluation."""

    @property
    def cost(self):
        """Variance times seconds. The paper's relative time efficiency is a ratio of these."""
        return self.deviation**2 * self.seconds

    def __str__(self):
        return f"{self.mean:10.4f} {self.deviation:9.5f} {self.seconds:8.4f}"


HEADER = f"{'mean':>10} {'deviation':>9} {'seconds':>8}"


@eqx.filter_jit
def log_likelihood(model, y, method, key):
    """Compiled, so that a filter's doubts, which are the subject of some tables, raise no warnings."""
    return jf.log_likelihood(model, y, method, key=key)


def replicate(model, y, method, count, clock=time.process_time):
    """The log-likelihood under `count` keys."""
    values, seconds = [], []
    for seed in range(count):
        key, start = jax.random.key(seed), clock()
        values.append(float(log_likelihood(model, y, method, key)))
        seconds.append(clock() - start)
    return Runs(np.mean(values), np.std(values, ddof=1), np.median(seconds[1:]))


def error_parts(estimates, truth):
    """The paper's (60), and the log variance, from estimates indexed by data set and then by key."""
    squares = np.mean((estimates - truth[:, None]) ** 2, axis=(0, 1))
    return np.log(squares), np.log(np.var(estimates, axis=1, ddof=1).mean(axis=0))
