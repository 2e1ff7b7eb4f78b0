"""Each of the library's own numerical kernels beside the function of JAX that it stands in for."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from benchmarks.harness import report
from jaxfilter.numerics import gamma, noise, primitives

COUNT, STEPS = 1024, 200
# Ours and JAX's, as functions of a key and of values between 0 and 1.
PAIRS = {
    "Uniform noise": (
        lambda key, x: noise.uniform(key, x.shape),
        lambda key, x: jax.random.uniform(key, x.shape),
    ),
    "Normal noise": (
        lambda key, x: noise.normal(key, x.shape),
        lambda key, x: jax.random.normal(key, x.shape),
    ),
    "Normal quantile": (lambda _, x: noise.normal_quantile(x), lambda _, x: ndtri(x)),
    "Logarithm": (lambda _, x: gamma.fast_log(x), lambda _, x: jnp.log(x)),
    "Gamma draws": (
        lambda key, x: gamma.sample_gamma(key, 4 * x, x.shape),
        lambda key, x: jax.random.gamma(key, 4 * x),
    ),
    "Running sum": (lambda _, x: primitives.cumulative_sum(x), lambda _, x: jnp.cumsum(x)),
    "Sorting": (lambda _, x: primitives.sort_order(x), lambda _, x: jnp.argsort(x)),
}


def nanoseconds(function):
    """The least processor time for each value, inside a loop over time as in a filter."""
    rows = (
        jax.random.split(jax.random.key(0), STEPS),
        jnp.asarray(np.random.default_rng(0).random((STEPS, COUNT))),
    )
    run = jax.jit(lambda rows: jax.lax.map(lambda row: function(*row), rows)).lower(rows).compile()
    seconds = []
    for _ in range(7):
        start = time.process_time()
        run(rows).block_until_ready()
        seconds.append(time.process_time() - start)
    return 1e9 * min(seconds) / (STEPS * COUNT)


def main():
    if hasattr(os, "sched_setaffinity"):  # Waking XLA's threads would blur steps this small.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    for name, pair in PAIRS.items():
        ours, theirs = map(nanoseconds, pair)
        report(name, f"{ours:.1f} against {theirs:.1f} ns a value, {theirs / ours:.1f} times", "above 1")
