"""One cell of Ng's Table 4.3, and a batch of its penalised fits against a loop of them. It takes minutes."""

import time

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np  # noqa: E402

import jaxfilter as jf  # noqa: E402
from benchmarks.harness import report  # noqa: E402
from experiments.ng import simulations  # noqa: E402
from experiments.ng.designs import DESIGNS, KNOWN  # noqa: E402
from jaxfilter.inference.mle.batch import fit_batch  # noqa: E402
from jaxfilter.inference.mle.maximum import first_climb  # noqa: E402
from jaxfilter.inference.mle.objective import Objective  # noqa: E402
from jaxfilter.inference.mle.search import starting_points  # noqa: E402
from jaxfilter.inference.setup import estimation_problem  # noqa: E402

CELL, BATCH, LOOP, MAX_STEPS = "linear-skewed", 256, 32, 200


def seconds(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def batch_against_loop():
    """Both run the same search on compiled code, with no standard errors."""
    design, keys = DESIGNS[CELL](), jax.random.split(jax.random.key(0), BATCH)
    series = np.asarray(jax.vmap(lambda key: jf.simulate(design.truth, 1000, key=key).observations)(keys))

    def problem(y):
        return estimation_problem(design.unknown, y, jf.filters.ErrorGrid(), None, None, KNOWN)

    def one(y):
        objective = Objective(*problem(y))
        return first_climb(objective, starting_points(objective, 1)[0], None, MAX_STEPS).increments.sum()

    def batch(max_steps):
        return fit_batch(*problem(series[0]), y=series, max_steps=max_steps).log_likelihood

    one(series[0])
    batch(1)
    looped, loop_time = seconds(lambda: [one(y) for y in series[:LOOP]])
    batched, batch_time = seconds(lambda: batch(MAX_STEPS))
    np.testing.assert_allclose(batched[:LOOP], looped, atol=1e-2)
    each, together = loop_time / LOOP, batch_time / BATCH
    measured = f"{together * 1e3:.0f} ms a fit against {each * 1e3:.0f}, {each / together:.1f} times faster"
    report("A batch of penalised fits against a loop", measured, "3 times")


def main():
    found, elapsed = seconds(lambda: simulations.replicate(CELL, 1000))
    label = "Ng's Table 4.3, 1,000 fits of T = 1,000 on 11 points, with compilation and scoring"
    report(label, f"{elapsed:.0f} s, {1000 - len(found)} failures", "300 s")
    batch_against_loop()


if __name__ == "__main__":
    main()
