"""Dynamic factors of many series: the growth of the cost, and a whole fit beside statsmodels."""

import time
import warnings

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import jaxfilter as jf
from benchmarks.harness import report
from experiments.tools import timed
from jaxfilter import components

LENGTH, SERIES, FACTORS = 200, 100, 3


def panel(count):
    """Series of mean zero, of which a fifth start late and a third end early."""
    rng, factors = np.random.default_rng(0), np.zeros((LENGTH, FACTORS))
    for t in range(1, LENGTH):
        factors[t] = [0.8, 0.5, 0.2] * factors[t - 1] + rng.normal(size=FACTORS)
    y = factors @ rng.normal(size=(FACTORS, count)) + rng.uniform(0.5, 1.5, count) * rng.normal(
        size=(LENGTH, count)
    )
    y[:20, 4::5] = y[-2:, 2::3] = np.nan
    return y


def start(y):
    return jf.models.Structural.from_data(
        y, components.DynamicFactors(FACTORS, mean=None), components.Noise()
    )


def seconds_of(work):
    begun = time.perf_counter()
    return work(), time.perf_counter() - begun


def main():
    jax.config.update("jax_enable_x64", True)
    both, costs = jax.jit(jax.value_and_grad(jf.log_likelihood)), []
    for count in (SERIES, 4 * SERIES):
        model = start(y := panel(count))
        costs.append(timed(lambda _, given=(model, y): jax.block_until_ready(both(*given)), 9)[1])
    print(f"  {SERIES} series {costs[0] * 1e3:.1f} ms, {4 * SERIES} series {costs[1] * 1e3:.1f} ms")
    report("Value and gradient, four times the series", f"{costs[1] / costs[0]:.1f} times the cost", "4")

    y = panel(SERIES)
    (_, first), (fit, warm) = (seconds_of(lambda: jf.fit(start(y), y)) for _ in range(2))
    assert fit.converged and not fit.notes
    print(f"  ours, with standard errors: {first:.1f} s, then {warm:.1f} s, {fit.log_likelihood:.3f}")
    with warnings.catch_warnings(action="ignore"):
        peer = DynamicFactorMQ(
            y, factors=1, factor_multiplicities=FACTORS, idiosyncratic_ar1=False, standardize=False
        )
        found, seconds = seconds_of(lambda: peer.fit(disp=0, em_initialization=False))
        print(f"  DynamicFactorMQ by EM, with no standard errors: {seconds:.1f} s, {found.llf:.3f}")
        # Its whole fit takes many minutes, so it is stopped once it has had the time that the target allows.
        peer, begun = DynamicFactor(y, k_factors=FACTORS, factor_order=1), time.perf_counter()
        heights = []

        def watch(values):
            heights.append(peer.loglike(values, transformed=False))
            if time.perf_counter() - begun > 5 * warm:
                raise StopIteration

        peer.fit(disp=0, maxiter=1000, callback=watch, return_params=True)
    seconds = time.perf_counter() - begun
    print(f"  DynamicFactor, after {len(heights)} steps: {seconds:.1f} s, {heights[-1]:.3f}")
    more = "more than " * bool(heights[-1] < fit.log_likelihood - 0.01)
    report(
        f"Warm fit of {FACTORS} factors to {SERIES} series", f"{more}{seconds / warm:.1f} times faster", "5"
    )
