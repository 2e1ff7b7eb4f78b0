"""Example 2, Tables 3 and 4: the growth model."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import jaxfilter as jf
from experiments.dejong.replicate import HEADER, log_likelihood, replicate
from jaxfilter.filters.eis import EIS
from jaxfilter.models.growth import StochasticGrowth

MODEL = StochasticGrowth()
_KEY = jax.random.key(1000)


def series(length, seed=0):
    return jf.simulate(MODEL, length, key=jax.random.key(seed)).observations


def likelihood_table(quick, replications):
    """Table 3. Efficiency is relative to the first row."""
    methods = {f"bootstrap {n}": jf.filters.Bootstrap(n) for n in ([20_000] if quick else [20_000, 100_000])}
    for n in [200] if quick else [200, 1000]:
        methods[f"EIS {n}"] = EIS(n, predictive="constant-weight", num_nodes=100)
    y = series(100)
    found = {name: replicate(MODEL, y, method, replications or 100) for name, method in methods.items()}
    print(f"{'':20}{HEADER} efficiency")
    for name, runs in found.items():
        print(f"{name:20}{runs} {found['bootstrap 20000'].cost / runs.cost:10.3g}")
    spread = jf.filter(MODEL, y, methods["EIS 200"], key=_KEY).beliefs.weight_spread
    print(f"The weights' deviation over their mean runs from {spread.min():.2g} to {spread.max():.2g}.")


def _by_eis(y, key):
    method = EIS(200, predictive="constant-weight", num_nodes=24, num_iterations=3)
    with warnings.catch_warnings(action="ignore", category=jf.FitWarning):
        fit = jf.fit(MODEL, y, method, key=key, progress=False)
    return [float(v) for v in fit.params.values()], [float(v) for v in fit.std_errors.values()], fit.converged


def _by_particles(y, key):
    """The simplex method on the logs of the parameters, because this likelihood jumps."""

    def loss(logs):
        model = jax.tree.unflatten(jax.tree.structure(MODEL), list(np.exp(logs)))
        return -float(log_likelihood(model, y, jf.filters.Bootstrap(20_000), key))

    start = np.log(list(MODEL.params.values()))
    simplex = np.vstack([start, start + np.diag([0.02, 0.02, 0.1, 0.1, 0.1, 0.1])])
    options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 0.5, "maxfev": 300}
    found = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    return np.exp(found.x), np.full(6, np.nan), found.success


def _moments(estimate, length, samples, keys):
    """Statistical moments are over samples with one key, and numerical ones over keys with one sample."""
    fits = [estimate(series(length, seed), _KEY) for seed in range(samples)]
    values, errors, converged = map(np.array, zip(*fits, strict=True))
    again = np.array([values[0], *(estimate(series(length), jax.random.key(k))[0] for k in range(1, keys))])
    truth = np.array(list(MODEL.params.values()))
    columns = {
        "true": truth,
        "mean": values.mean(axis=0),
        "deviation": values.std(axis=0, ddof=1),
        "std. error": pd.DataFrame(errors).median().to_numpy(),
        "rmse": np.sqrt(np.mean((values - truth) ** 2, axis=0)),
        "numerical mean": again.mean(axis=0),
        "numerical deviation": again.std(axis=0, ddof=1),
    }
    print(
        f"\nT = {length}: {converged.sum()} of {samples} fits converged; {keys} keys; median standard errors"
    )
    print(pd.DataFrame(columns, list(MODEL.params)).to_string(float_format="{:.4g}".format), flush=True)


def estimation_table(quick, replications):
    """The lower half of Table 4."""
    for length in [100] if quick else [100, 500, 40]:
        _moments(_by_eis, length, 6 if quick else 30, replications or 30)


def particle_estimation_table(quick, replications):
    """The upper half of Table 4."""
    for length in [40] if quick else [40, 100, 500]:
        _moments(_by_particles, length, 3 if quick else 30, replications or 30)
