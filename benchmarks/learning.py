"""Particle learning of four parameters beside the bootstrap filter, and its memory as the series grows."""

import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf
from benchmarks.harness import report
from experiments.tools import timed

LENGTH, PARTICLES = 500, 30_000


def main():
    jax.config.update("jax_enable_x64", True)
    from experiments.johannes.simulations import MODEL, PRIORS

    y = jf.simulate(MODEL, LENGTH, key=jax.random.key(0)).observations

    @eqx.filter_jit
    def learn(y, key):
        return jf.learn(MODEL, y, jf.learners.ParticleLearning(PARTICLES), key=key, priors=PRIORS)

    @eqx.filter_jit
    def bootstrap(y, key):
        return jf.filter(MODEL, y, jf.filters.Bootstrap(PARTICLES), key=key, keep_beliefs=False)

    ours, theirs = (
        timed(lambda i, run=run: jax.block_until_ready(run(y, jax.random.key(i))), 3)[1]
        for run in (learn, bootstrap)
    )
    measured = f"{ours:.2f} s against {theirs:.2f} s for Bootstrap, {ours / theirs:.1f} times"
    report(f"Particle learning, T = {LENGTH}, N = {PARTICLES:,}", measured, "at most 8 times")

    short, long = (
        learn.lower(jax.numpy.asarray(np.resize(y, length)), jax.random.key(0))
        .compile()
        .compiled.memory_analysis()
        for length in (LENGTH, 10 * LENGTH)
    )
    report(
        f"Working memory at T = {LENGTH} and {10 * LENGTH}",
        f"{short.temp_size_in_bytes / 1e6:.1f} and {long.temp_size_in_bytes / 1e6:.1f} MB, "
        f"and {long.output_size_in_bytes / 1e6:.1f} MB for the longer result",
        f"summaries only; the particles would take {50 * LENGTH * PARTICLES * 8 / 1e6:,.0f} MB",
    )
