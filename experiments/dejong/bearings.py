"""Example 4: the error of the filtered means in bearings-only tracking."""

import jax
import numpy as np

import jaxfilter as jf
from experiments.dejong.exact_bearings import exact_filter
from experiments.dejong.replicate import error_parts, on_each_set
from jaxfilter.filters.eis import EIS
from jaxfilter.models.bearings import BearingsOnly

MODEL, LENGTH = BearingsOnly(), 10
METHODS = {"bootstrap 40000": jf.filters.Bootstrap(40_000), "EIS 1000": EIS(1000)}


def errors(singular, num_sets, replications, reference_draws=16_000):
    """Each method's `error_parts`, and the log variance of the reference, by time and component."""
    steps = np.ones(LENGTH) if singular else np.random.default_rng(0).integers(2, 12, LENGTH).astype(float)
    states = jf.simulate(MODEL, LENGTH, key=jax.random.key(0), inputs=steps).states
    laws = jax.vmap(lambda x: MODEL.observation(x, None))(states)
    data = np.asarray(laws.sample(num_sets, seed=jax.random.key(1)))
    exact = [exact_filter(MODEL, y, steps, reference_draws, seed) for seed, y in enumerate(data)]
    _, truth, noise = map(np.array, zip(*exact, strict=True))
    found = {
        name: error_parts(
            on_each_set(MODEL, data, method, replications, lambda result: result.mean, steps), truth
        )
        for name, method in METHODS.items()
    }
    return found, np.log(noise.mean(axis=0))


def compare(quick, replications):
    """The data sets share one path of the ship. The true values come from `exact_filter`."""

    def show(label, values):
        print(f"{label:32}" + "".join(f"{value:9.2f}" for value in values.mean(axis=0)), flush=True)

    for singular in (True, False):
        found, noise = errors(singular, 4 if quick else 40, replications or 100)
        title = "Singular" if singular else "Uneven intervals"
        print(f"\n{title + ', mean over time':32}" + "".join(f"{name:>9}" for name in ("x", "z", "dx", "dz")))
        for name, (error, variance) in found.items():
            show(f"{name}: log MSE", error)
            show(f"{name}: log variance", variance)
        show("reference: log variance", noise)
        gain = found["bootstrap 40000"][0] - found["EIS 1000"][0]
        show("gain in log MSE", gain)
        print("gain by time:", *(f"{value:.1f}" for value in gain.mean(axis=1)))
