"""Example 3 and Figure 2: the error of the filtered volatility, with an outlier at time 21."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from experiments.dejong import figures
from experiments.tables import mean_of, single
from jaxfilter.filters.eis import EIS

MODEL = jf.models.StochasticVolatility(0.9702, 0.178, 0.5992)
LENGTH, OUTLIER = 50, 20
SAMPLERS = {
    "Gaussian EIS, constant weight": {"sampler": "gaussian", "predictive": "constant-weight"},
    "Gaussian EIS, weighted sum": {"sampler": "gaussian"},
    "piecewise EIS": {},
}


def _volatility(y, method, key=None):
    return jf.filter(MODEL, y, method, key=key).expectation(lambda x: jnp.exp(x / 2))


def on_one_path(trial, methods, num_sets, num_keys):
    """Equation (60) and the log variance, by method and time. The true values come from `Grid`."""

    def one_set(key):
        noise, filters = jax.random.split(key)
        errors = jax.random.normal(noise, (LENGTH,)).at[OUTLIER].set(2.5)
        y, keys = errors * MODEL.beta * jnp.exp(trial.states / 2), jax.random.split(filters, num_keys)
        found = jnp.stack(
            [jax.lax.map(functools.partial(_volatility, y, method), keys) for method in methods]
        )
        squares = jnp.mean((found - _volatility(y, jf.filters.Grid())[None, None]) ** 2, axis=1)
        return jnp.stack([squares, jnp.var(found, axis=1, ddof=1)], axis=1)

    return jnp.log(jax.lax.map(one_set, jax.random.split(trial.key, num_sets)).mean(axis=0))


def compare(out, options):
    """The paper draws one path of the state for all its data sets. Here each replication draws its own."""
    particles, draws = options.particles or 20_000, 100 if options.quick else 1000
    methods = {"bootstrap": jf.filters.Bootstrap(particles)}
    methods |= {name: EIS(draws, **settings) for name, settings in SAMPLERS.items()}
    sizes, paths = (
        {"num_sets": options.samples or 40, "num_keys": options.replications or 100},
        options.paths or 8,
    )
    table = jf.study(
        MODEL, LENGTH, key=jax.random.key(0), num_replications=paths, fit=False, raw=True,
        statistic=functools.partial(on_one_path, methods=list(methods.values()), **sizes),
        checkpoint=out.checkpoint("example3", particles, draws, *sizes.values()),
    )  # fmt: skip
    # Each method's log MSE and log variance, by path and time.
    found = np.moveaxis(table["estimate"].to_numpy().reshape(len(methods), 2, LENGTH, paths), 3, 2)
    rows = []
    for name, (error, variance) in zip(methods, found, strict=True):
        cells = {"log MSE": mean_of(error.mean(axis=1)), "log variance": mean_of(variance.mean(axis=1))}
        if name != "bootstrap":
            gains = (found[0, 0] - error).mean(axis=1)
            cells |= {"gain": mean_of(gains), "gain at t = 21": mean_of((found[0, 0] - error)[:, OUTLIER])}
            cells |= {
                "least gain": single(gains.min(), runs=paths),
                "most gain": single(gains.max(), runs=paths),
            }
        rows += [{"filter": name, "quantity": quantity} | cell for quantity, cell in cells.items()]
    out.table("example3", f"Example 3: {draws} draws against {particles} particles, on {paths} paths", rows)
    out.figure("figure2", figures.volatility, dict(zip(methods, found.mean(axis=2), strict=True)), paths)
