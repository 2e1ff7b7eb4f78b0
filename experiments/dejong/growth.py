"""Example 2, Tables 3 and 4: the growth model."""

import jax
import numpy as np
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


def _by_simplex(trial):
    """The simplex method on the logs of the parameters, as in the paper, because this likelihood jumps."""

    def loss(logs):
        model = jax.tree.unflatten(jax.tree.structure(MODEL), list(np.exp(logs)))
        return -float(log_likelihood(model, trial.observations, trial.method, trial.key))

    start = np.log(list(MODEL.params.values()))
    simplex = np.vstack([start, start + np.diag([0.02, 0.02, 0.1, 0.1, 0.1, 0.1])])
    options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 0.5, "maxfev": 300}
    found = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    return dict(zip(MODEL.params, np.exp(found.x), strict=True))


def _moments(length, samples, keys, **estimator):
    """Statistical moments are over samples, and numerical ones over keys with one sample."""
    over_samples = jf.study(MODEL, length, key=_KEY, num_replications=samples, **estimator)
    over_keys = jf.study(MODEL, y=series(length), key=_KEY, num_replications=keys, **estimator)
    table = over_samples[["quantity", "truth", "mean", "std_dev", "std_error", "rmse", "failures"]]
    table = table.assign(numerical_mean=over_keys["mean"], numerical_std_dev=over_keys["std_dev"])
    print(f"\nT = {length}: {samples} samples and {keys} keys")
    print(table.to_string(float_format="{:.4g}".format, index=False), flush=True)


def estimation_table(quick, replications):
    """The lower half of Table 4."""
    method = EIS(200, predictive="constant-weight", num_nodes=24, num_iterations=3)
    for length in [100] if quick else [100, 500, 40]:
        _moments(length, 6 if quick else 30, replications or 30, method=method)


def particle_estimation_table(quick, replications):
    """The upper half of Table 4."""
    estimator = {"method": jf.filters.Bootstrap(20_000), "fit": False, "statistic": _by_simplex}
    for length in [40] if quick else [40, 100, 500]:
        _moments(length, 3 if quick else 30, replications or 30, **estimator)
