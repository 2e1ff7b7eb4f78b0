"""Runs of one filter under many keys."""

import time
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf
from experiments.replications import replicated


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
    """The log-likelihood under `count` keys, and the time of one evaluation."""
    values, seconds = replicated(model, y, method, count), []
    for seed in range(4):
        key, start = jax.random.key(seed), clock()
        log_likelihood(model, y, method, key).block_until_ready()
        seconds.append(clock() - start)
    return Runs(np.mean(values), np.std(values, ddof=1), np.median(seconds[1:]))


def on_each_set(model, data, method, count, estimate, inputs=None):
    """`estimate(result of filter)`, indexed by data set and then by each of `count` keys."""

    def statistic(trial):
        def one(item):
            return estimate(jf.filter(model, item[0], method, key=item[1], inputs=inputs))

        return jax.lax.map(one, (data, jax.random.split(trial.key, len(data))))

    return (
        replicated(model, data[0], method, count, statistic, 1)
        .reshape(count, *data.shape[:2], -1)
        .swapaxes(0, 1)
    )


def error_parts(estimates, truth):
    """The paper's (60), and the log variance, from estimates indexed by data set and then by key."""
    squares = np.mean((estimates - truth[:, None]) ** 2, axis=(0, 1))
    return np.log(squares), np.log(np.var(estimates, axis=1, ddof=1).mean(axis=0))
