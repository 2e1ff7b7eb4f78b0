"""Example 1, Tables 1 and 2: a scalar model with frequent outliers."""

import jax

import jaxfilter as jf
from experiments.dejong.replicate import compared, log_likelihood
from experiments.tables import single
from jaxfilter.filters.eis import EIS
from jaxfilter.models.outliers import NonlinearOutliers

SIGMAS = {"1/3": 1 / 3, "1": 1.0, "3": 3.0, "10": 10.0}


def case(nu, sigma):
    """The model and its series of 100 observations."""
    model = NonlinearOutliers(sigma=sigma, nu=nu)
    return model, jf.simulate(model, 100, key=jax.random.key(0)).observations


def table(number, nu, out, options):
    """Efficiency is relative to the last bootstrap filter."""
    counts = [options.particles] if options.particles else [20_000, 200_000]
    methods = {("bootstrap", n): jf.filters.Bootstrap(n) for n in counts}
    for name, adaptation in (("auxiliary", "generic"), ("adapted", "first-order")):
        methods |= {(name, n): jf.filters.Auxiliary(n, adaptation=adaptation) for n in counts}
    for sampler in ("piecewise", "gaussian"):
        for n in [100] if options.quick else [100, 1000]:
            methods[f"{sampler} EIS", n] = EIS(n, sampler=sampler, num_nodes=100, num_ancestors=100)
    rows, nodes = [], 256 if options.quick else 1024
    for name, sigma in SIGMAS.items():
        model, y = case(nu, sigma)
        exact = single(log_likelihood(model, y, jf.filters.Grid(nodes), None))
        found = compared(out, ["outliers", nu, name], model, y, methods, options, ("bootstrap", counts[-1]))
        found.insert(0, {"filter": "grid", "N": nodes, "quantity": "mean"} | exact)
        rows += [{"sigma": name} | row for row in found]
    out.table(f"table{number}", f"Table {number}: log-likelihoods under t({nu:g}) errors", rows)
