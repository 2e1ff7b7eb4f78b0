"""Example 1, Tables 1 and 2: a scalar model with frequent outliers."""

import jax

import jaxfilter as jf
from experiments.dejong.replicate import HEADER, log_likelihood, replicate
from jaxfilter.filters.eis import EIS
from jaxfilter.models.outliers import NonlinearOutliers


def case(nu, sigma):
    """The model and its series of 100 observations."""
    model = NonlinearOutliers(sigma=sigma, nu=nu)
    return model, jf.simulate(model, 100, key=jax.random.key(0)).observations


def table(nu, quick, replications):
    """Efficiency is relative to the last bootstrap filter."""
    counts, draws = ([20_000], [1000]) if quick else ([20_000, 200_000], [100, 1000])
    methods = {f"bootstrap {n}": jf.filters.Bootstrap(n) for n in counts}
    for name, adaptation in (("auxiliary", "generic"), ("adapted", "first-order")):
        methods |= {f"{name} {n}": jf.filters.Auxiliary(n, adaptation=adaptation) for n in counts}
    for sampler in ("piecewise", "gaussian"):
        methods |= {
            f"{sampler} EIS {n}": EIS(n, sampler=sampler, num_nodes=100, num_ancestors=100) for n in draws
        }
    for sigma in (1 / 3, 10.0) if quick else (1 / 3, 1.0, 3.0, 10.0):
        model, y = case(nu, sigma)
        exact = log_likelihood(model, y, jf.filters.Grid(1024), None)
        print(f"\nnu = {nu:g}, sigma = {sigma:.3g}: Grid gives {exact:.4f}\n{'':20}{HEADER} efficiency")
        found = {name: replicate(model, y, method, replications or 100) for name, method in methods.items()}
        for name, runs in found.items():
            print(f"{name:20}{runs} {found[f'bootstrap {counts[-1]}'].cost / runs.cost:10.3g}", flush=True)
