"""EIS beside our own bootstrap filter, on the examples of DeJong et al. (2007)."""

import time

import jax

import jaxfilter as jf
from benchmarks.harness import report
from experiments.dejong import bearings, growth, outliers
from experiments.dejong.replicate import replicate
from jaxfilter.filters.eis import EIS


def efficiency(label, model, y, method, deviation, ratio):
    methods = (method, jf.filters.Bootstrap(20_000))
    ours, theirs = (replicate(model, y, each, 30, time.perf_counter) for each in methods)
    for each, runs in zip(methods, (ours, theirs), strict=True):
        print(f"  {each}: mean {runs.mean:.4f}, deviation {runs.deviation:.2g}, {runs.seconds * 1e3:.0f} ms")
    report(
        f"{label}, deviation",
        f"{ours.deviation:.2g} against {theirs.deviation:.2g}",
        f"{deviation} against 0.2",
    )
    report(f"{label}, variance times seconds", f"{theirs.cost / ours.cost:,.0f} times less", ratio)


def main():
    jax.config.update("jax_enable_x64", True)
    efficiency("Outliers with nu = 2, sigma = 10", *outliers.case(2.0, 10.0), EIS(1000), 0.005, 500)
    efficiency("Growth model", growth.MODEL, growth.series(100), EIS(200), 0.03, 50)
    found, _ = bearings.errors(singular=True, num_sets=10, replications=3, reference_draws=8000)
    gain = found["bootstrap 40000"][0] - found["EIS 1000"][0]
    report("Bearings only, log mean squared error", f"{gain.mean():.1f} lower", 3)
