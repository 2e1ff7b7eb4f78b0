"""Time the stable distribution beside SciPy's. Run with `python benchmarks/stable_density.py`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxfilter.distributions.stable import Stable, lookup, tables

ALPHA, BETA = 1.7, 0.3
POINTS, SCIPY_POINTS = 100_000, 200
PARTICLES, STEPS = 10_000, 100


def seconds(function, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def measure(function, values):
    """Seconds to compile, and for the best of 15 calls. Every call builds its table afresh."""
    law, values, compiled = Stable(ALPHA, BETA), jax.device_put(values), jax.jit(function)
    first = seconds(compiled, law, values)
    best = min(seconds(compiled, law, values) for _ in range(15))
    return first - best, best


def lookup_seconds(read, table, x):
    """Seconds a point as in a particle filter, which builds the table once and reads it at every step."""
    particles, shifts = jnp.asarray(x[:PARTICLES]), jnp.asarray(x[-STEPS:])

    @jax.jit
    def run(table, particles):
        return jax.lax.scan(
            lambda last, y: (read(table, particles - y + 1e-9 * last), None), particles, shifts
        )

    return min(seconds(run, table, particles) for _ in range(15)) / (PARTICLES * STEPS)


def main():
    jax.config.update("jax_enable_x64", True)
    reference = stats.levy_stable(ALPHA, BETA)
    rng = np.random.default_rng(0)
    x, p = reference.rvs(POINTS, random_state=rng), rng.uniform(size=POINTS)
    score = jax.value_and_grad(lambda law, x: law.log_prob(x).sum())
    cases = [
        ("log_prob", Stable.log_prob, x, reference.logpdf, SCIPY_POINTS),
        ("cdf", Stable.cdf, x, reference.cdf, SCIPY_POINTS),
        ("quantile", Stable.quantile, p, reference.ppf, SCIPY_POINTS // 10),
        ("log_prob + gradient", score, x, None, 0),
    ]
    print(f"Stable({ALPHA}, {BETA}) at {POINTS:,} points, float64, table included")
    print(f"{'':20}{'compile s':>10}{'total ms':>10}{'SciPy ms/point':>16}{'speed-up':>10}")
    for name, function, values, theirs, count in cases:
        compilation, total = measure(function, values)
        row = f"{name:20}{compilation:10.1f}{1e3 * total:10.1f}"
        if theirs is not None:
            each = min(seconds(theirs, values[:count]) for _ in range(3)) / count
            row += f"{1e3 * each:16.2f}{each * POINTS / total:10,.0f}"
        print(row)

    for name, build, read in (
        ("log_prob", tables.density_table, lookup.log_density),
        ("quantile", tables.quantile_table, lookup.quantile),
    ):
        table = build(jnp.asarray(ALPHA), jnp.asarray(BETA))
        print(
            f"Reading the {name} table inside a scan: {1e9 * lookup_seconds(read, table, x):.1f} ns a point"
        )


if __name__ == "__main__":
    main()
