"""A study of 500 volatility fits: the particle filter's intervals beside those of the exact filter."""

import time

import jax

import jaxfilter as jf
from benchmarks.harness import report
from benchmarks.peers.volatility import BETA, PHI, SIGMA


def main():
    jax.config.update("jax_enable_x64", True)
    model, covered = jf.models.StochasticVolatility(PHI, SIGMA, BETA), []
    for method in (jf.filters.Grid(64), jf.filters.Continuous(256)):
        start = time.perf_counter()
        table = jf.study(model, 1000, method, key=jax.random.key(0), num_replications=500, raw=True)
        seconds = time.perf_counter() - start
        # A fit that failed counts as a miss.
        table["covered"] = table["covered"].mask(table["failed"], 0.0)
        covered.append(table.pivot(index="replication", columns="quantity", values="covered"))
        runs = table.drop_duplicates("replication")
        print(f"{method!r}: {seconds:.0f} s, {runs['failed'].sum()} failures, {runs['doubted'].sum()} doubts")
    exact, simulated = covered
    for name in model.params:
        error = (simulated[name] - exact[name]).sem()
        measured = f"{simulated[name].mean():.3f}, a difference with a standard error of {error:.3f}"
        report(f"Coverage of {name}", measured, f"{exact[name].mean():.3f}")
