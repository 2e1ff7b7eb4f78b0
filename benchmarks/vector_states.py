"""The default method on vector states: its accuracy, its speed beside KFAS, its growth and its intervals.

`python -m benchmarks.vector_states [ROW ...]` runs some rows. `--share 0.1` shortens them, to try them out.
"""

import argparse
import dataclasses
import time

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxfilter as jf
from benchmarks.cases import models, references
from benchmarks.harness import MissingPeer, apart, peak_memory, report, run_r
from experiments.tools import data_file, timed

REFERENCES = {
    "van": references.van,
    "two_factors": references.two_factors,
    "radar": references.radar,
    "flat_rate": references.flat_rate,
    "bearing_across_pi": references.radar,
}
WANTED_ERROR = 0.01


def _fit(case):
    return jf.fit(case.start, case.y, inputs=case.inputs)


def _accuracy_of(name, share):
    case = getattr(models, name)().last(share)

    def reference(model):
        return REFERENCES[name](model, case.y, case.inputs)

    value, right = float(jf.log_likelihood(case.model, case.y, inputs=case.inputs)), reference(case.model)
    report(f"{name}, log-likelihood", f"{value:.3f} for {right:.3f}, off by {abs(value - right):.3f}", "0.05")
    fit = _fit(case)
    (estimate, unravel), errors = ravel_pytree(fit.params), ravel_pytree(fit.std_errors)[0]
    print(f"  {fit.method!r}, converged: {fit.converged}, {fit.model!r}", *fit.notes, sep="\n  ")
    if not np.isfinite(errors).all():
        return report(f"{name}, estimates", "no standard errors", "0.1")
    distances = references.distances_from_maximum(
        lambda values: reference(fit.model.replace(**unravel(values))), estimate, errors
    )
    return report(f"{name}, estimates", f"off by at most {distances.max():.3f} standard errors", "0.1")


def accuracy(share=1.0):
    for name in REFERENCES:
        _accuracy_of(name, share)


def fit_twice(name, share, launched):
    """The seconds from the launch of the process to the end of its first fit, and those of a second fit."""
    case = getattr(models, name)().last(share)
    converged, first = _fit(case).converged, time.time()
    _fit(case)
    return first - launched, time.time() - first, bool(converged)


def fits(share=1.0):
    for name in ("van", "two_factors"):
        first, second, converged = apart(fit_twice, name, share, time.time(), cache=False)
        measured = f"{first:.1f} s in a new process, {second:.1f} s warm" + ", unconverged" * (not converged)
        report(f"{name}, fit", measured, "20 s and 3 s")


def _gradient(case, method=None):
    """The compiled value and gradient as a function of a seed, and the bytes of its working arrays."""

    def value(model, y, inputs, key):
        return jf.log_likelihood(model, y, method, key=key, inputs=inputs)

    arguments = jax.device_put((case.model, case.y, case.inputs))
    compiled = jax.jit(jax.value_and_grad(value)).lower(*arguments, jax.random.key(0)).compile()

    def run(seed):
        return float(jax.block_until_ready(compiled(*arguments, jax.random.key(seed)))[0])

    return run, compiled.memory_analysis().temp_size_in_bytes


def kfas(share=1.0):
    case, method = models.van(), None
    right = references.van(case.model, case.y, case.inputs)
    while True:
        values, seconds = timed(_gradient(case, method)[0], max(round(40 * share), 2))
        error = np.sqrt(np.mean((np.array(values) - right) ** 2))
        print(f"  {method or 'The default'}: an error of {error:.4f} in {seconds * 1e3:.1f} ms")
        method = method or jf.filters.Laplace()
        if error <= WANTED_ERROR or method.num_draws >= 4096:
            break
        method = dataclasses.replace(method, num_draws=2 * method.num_draws)
    label = f"van, value and gradient to an error of {WANTED_ERROR}, beside KFAS"
    file = data_file("uk_road_deaths_monthly.csv").resolve()
    try:
        runs = run_r("kfas", "van", file, case.model.scale**2, WANTED_ERROR)
    except MissingPeer as reason:
        return report(label, f"skipped, because {reason}", "10 times faster")
    for run in runs:
        print(
            "  KFAS, antithetics={antithetics}, nsim={draws}: a deviation of {error:.4f} in {seconds:.3f} s,"
            " and a mean of {mean:.3f} for {right:.3f}".format(right=right, **run)
        )
    ratio = min(run["seconds"] for run in runs) / seconds
    return report(label, f"{ratio:.1f} times faster" if error <= WANTED_ERROR else "not reached", "10")


def cost(name, length):
    """The seconds of a value and gradient, the bytes of its working arrays, and the process's peak memory."""
    parts, inputs = jf.components, None
    if name == "fifty":
        trend = parts.Level(0.02), parts.Slope(2e-5), parts.Seasonal(49, 0.01)
        model = jf.models.Structural(*trend, parts.Poisson(20.0))
    elif name == "van":
        model, inputs = models.VanLike(0.01), np.arange(length) > length / 2
    else:
        model = models.long_two_factors().model
    y = jf.simulate(model, length, key=jax.random.key(0), inputs=inputs).observations
    run, working = _gradient(models.Case(model, model, y, inputs))
    values, seconds = timed(run, 3)
    assert np.isfinite(values).all(), values
    return seconds, working, peak_memory()


def wide(share=1.0):
    seconds, working, peak = apart(cost, "fifty", length := round(1000 * share))
    measured = f"{seconds:.2f} s, and {peak / 1e6:.0f} MB at the peak with {working / 1e6:.0f} MB of arrays"
    report(f"50 flat states, T = {length:,}, Poisson, value and gradient", measured, "2 s and 1,000 MB")


def long(share=1.0):
    case = models.long_two_factors().last(share)
    right = references.two_factors(case.model, case.y)
    errors, stated = [], []
    for seed in range(max(round(8 * share), 2)):
        result = jf.smooth(case.model, case.y, key=jax.random.key(seed))
        errors.append(float(result.log_likelihood) - right)
        stated.append(float(result.log_likelihood_error))
    print(f"  {result.method!r} over {len(errors)} keys, for {right:.3f}")
    report(f"two_factors, T = {len(case.y):,}", f"off by at most {np.abs(errors).max():.3f}", "0.25")
    real, told = (np.sqrt(np.mean(np.square(values))) for values in (errors, stated))
    report("  Its stated error", f"{told:.3f}", f"about the real root mean square, {real:.3f}")


def growth(share=1.0):
    for name in ("van", "two_factors"):
        short, longer = (np.array(apart(cost, name, round(length * share))) for length in (1000, 10_000))
        ratios = "{:.1f} times the time, {:.1f} times the arrays and {:.1f} times the peak memory"
        report(f"{name}, ten times T = {1000 * share:,.0f}", ratios.format(*longer / short), "12")


def coverage(share=1.0):
    case, start = models.van(), time.perf_counter()
    model = models.VanLike(case.model.scale)
    table = jf.study(
        model,
        len(case.y),
        key=jax.random.key(0),
        inputs=case.inputs,
        num_replications=max(round(200 * share), 2),
        raw=True,
    )
    runs = table.drop_duplicates("replication")
    facts = f"{runs['failed'].sum()} failures, {runs['doubted'].sum()} doubts"
    print(f"  {len(runs)} series in {time.perf_counter() - start:.0f} s, {facts}")
    # A fit that failed or gave no interval counts as a miss.
    hits = table["covered"].mask(table["failed"], 0.0).fillna(0.0)
    for name in model.params:
        covered = hits[table["quantity"] == name]
        report(f"Coverage of {name}", f"{covered.mean():.1%} ± {covered.sem():.1%}", "92 to 98%")


ROWS = {row.__name__: row for row in (accuracy, fits, kfas, wide, long, growth, coverage)}


def main(names=(), share=1.0):
    jax.config.update("jax_enable_x64", True)
    for name in names or ROWS:
        ROWS[name](share)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--share", type=float, default=1.0, help="the share of the full size to run")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"Unknown row {min(unknown)}. Choose from: {', '.join(ROWS)}.")
    main(options.rows, options.share)
