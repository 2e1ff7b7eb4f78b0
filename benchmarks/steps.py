"""Each filter family's cost a step, beside a floor; its gradient's cost; and its compilation time."""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks.harness import pound, report
from benchmarks.peers.volatility import BETA, PHI, SIGMA
from experiments.tools import timed

COUNT, KEY = 1024, 0


def cases():
    """Each filter with a model that it is meant for, and the particles or nodes that a step handles."""
    filters, models, parts = jf.filters, jf.models, jf.components
    volatility, stable = (
        models.StochasticVolatility(PHI, SIGMA, BETA),
        models.StableLocalLevel(1.7, 0.0, 0.5, 0.1),
    )
    trend = models.Structural(parts.Level(0.1), parts.Seasonal(4, 0.1), parts.Noise(0.7))
    return {
        "Bootstrap": (volatility, filters.Bootstrap(COUNT), COUNT),
        "Auxiliary": (volatility, filters.Auxiliary(COUNT), COUNT),
        "Continuous": (volatility, filters.Continuous(COUNT), COUNT),
        "Whisker": (stable, filters.Whisker(COUNT), COUNT),
        "MixtureKalman": (models.MartingaleLocalLevel(0.3, 0.2), filters.MixtureKalman(COUNT), COUNT),
        "EIS": (volatility, filters.EIS(), None),
        "Grid": (volatility, filters.Grid(), None),
        "ErrorGrid": (models.LocalLevel(0.7, 0.5), filters.ErrorGrid(), None),
        "Kalman": (trend, filters.Kalman(), None),
    }


def floor(y, key):
    """A particle step at its least, in plain JAX: a noise draw, a density, an exponential and a gather."""
    order = np.random.default_rng(0).permutation(COUNT)

    def step(x, item):
        x = PHI * x[order] + SIGMA * jax.random.normal(item[1], x.shape)
        return x, jnp.sum(jnp.exp(-0.5 * (x + item[0] ** 2 * jnp.exp(-x))))

    return jnp.log(jax.lax.scan(step, jnp.zeros(COUNT), (y, jax.random.split(key, len(y))))[1]).sum()


def measure(function, *arguments, repeats=9):
    """The seconds to trace and compile, and those of a run."""
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - start
    return compiling, timed(lambda _: jax.block_until_ready(compiled(*arguments)), repeats)[1]


def main(names=()):
    if hasattr(os, "sched_setaffinity"):  # On several cores, waking XLA's threads blurs steps this small.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    y, key = pound(), jax.random.key(KEY)
    least = measure(floor, y, key)[1] / len(y) / COUNT * 1e9
    print(f"Floor: {least:.1f} ns a particle-step")
    for name, (model, method, count) in cases().items():
        if names and name not in names:
            continue

        def value(model, y, key, method=method):
            return jf.log_likelihood(model, y, method, key=key)

        compiling, gradient = measure(jax.value_and_grad(value), model, y, key)
        step = measure(value, model, y, key)[1] / len(y)
        each = (
            f", {step / count * 1e9:.0f} ns a particle, {step / count * 1e9 / least:.1f} floors"
            if count
            else ""
        )
        print(f"{method!r}: {step * 1e6:.2f} microseconds a step{each}")
        report("  Gradient over value", f"{gradient / len(y) / step:.1f}", "3")
        report("  Compiling both", f"{compiling:.1f} s", "5 s")


if __name__ == "__main__":
    main(sys.argv[1:])
