"""A parametric bootstrap of the Nile's local level, beside a loop of statsmodels fits."""

import time
import warnings

import jax
import numpy as np

import jaxfilter as jf
from benchmarks.harness import apart, report

REPLICATIONS = 999


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def ours():
    """The wall and processor seconds of the first fit and of the bootstrap, and its standard errors."""
    y, key, bootstrap, began = jf.data.nile(), jax.random.key(0), jf.bootstrap, clocks()
    fit, fitted = jf.fit(jf.models.LocalLevel, y), clocks()
    errors = bootstrap(fit, key=key, num_replications=REPLICATIONS).std_error
    seconds = {"fit": (fitted - began).tolist(), "bootstrap": (clocks() - fitted).tolist()}
    return seconds | {"errors": [errors["noise_scale"], errors["level_scale"]]}


def statsmodels():
    """The same, with each fit started from the estimate."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def fitted(y, start=None):
        return UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(start, disp=False)

    warnings.simplefilter("ignore")
    fit, rng, began = fitted(jf.data.nile().to_numpy(float)), np.random.default_rng(0), clocks()
    first = fit.smoothed_state[:, 0]
    shocks = np.sqrt(fit.params)[:, None] * rng.standard_normal((REPLICATIONS, 2, 100))
    series = (
        fit.simulate(100, initial_state=first, measurement_shocks=e[0], state_shocks=e[1]) for e in shocks
    )
    draws = np.sqrt([fitted(y, fit.params).params for y in series])
    return {"bootstrap": (clocks() - began).tolist(), "errors": draws.std(axis=0, ddof=1).tolist()}


def main():
    own, theirs = apart(ours, cache=False), apart(statsmodels)
    for clock, name in enumerate(("wall", "processor")):
        mine, other = own["bootstrap"][clock], theirs["bootstrap"][clock]
        report(
            f"{REPLICATIONS} Nile fits with compilation, {name} time",
            f"{mine:.2f} s, {mine / other:.3f} of statsmodels' {other:.2f} s, "
            f"after a first fit of {own['fit'][clock]:.2f} s",
            "0.1",
        )
    report(
        "Standard errors", np.round(own["errors"], 1), f"statsmodels' {np.round(theirs['errors'], 1)}, to 10%"
    )
