"""Tables 1 to 6: the filters on simulated series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfilter as jf
from benchmarks.harness import timed
from jaxfilter.filters import Continuous, MixtureKalman
from jaxfilter.filters.mesh import Mesh
from jaxfilter.filters.whisker import Whisker
from jaxfilter.models.stable import StableLocalLevel

FILTERS = {
    "basic": lambda n: Continuous(n, resampling="interpolated", propagation="stratified"),
    "adaptive": lambda n: Whisker(n, resampling="adaptive", propagation="stratified"),
    "whisker-50": lambda n: Whisker(n, share=0.5, resampling="interleaved", propagation="stratified"),
    "whisker-25": lambda n: Whisker(n, resampling="interleaved", propagation="stratified"),
    "whisker-default": Whisker,
    "mixture": lambda n: MixtureKalman(n, jitter=False, ess_threshold=1),
    "beta-mixture": lambda n: MixtureKalman(n, sampling="beta", jitter=False),
    "exact": lambda n: Mesh(64),
}
TITLES = {
    "3": "average mean absolute error",
    "4": "maximum mean absolute error",
    "5": "average of the least effective sample size",
    "6": "minimum of the least effective sample size",
}
LENGTH, BURN_IN = 100, 10


def model_at(alpha):
    return StableLocalLevel(alpha, 0.3, 1.0, 0.25)


def timings(table, name, sizes):
    print(f"\nTable {table}: seconds for one pass of {name}")
    model, key = model_at(1.7), jax.random.key(0)
    y = jf.simulate(model, 1000, key=key).observations
    run = eqx.filter_jit(lambda model, y, method: jf.log_likelihood(model, y, method, key=key))
    for size in sizes:
        cells = []
        for length in (100, 1000):
            arguments = model, y[:length], FILTERS[name](size)
            seconds = timed(lambda _, given=arguments: float(run(*given)), 1)[1]
            cells.append(f"T = {length}: {seconds:8.3f}")
        print(f"N = {size:>9,}", *cells, sep="   ", flush=True)


@eqx.filter_jit
def simulate(model, keys):
    return jax.vmap(lambda key: jf.simulate(model, LENGTH, key=key))(keys)


@eqx.filter_jit
def score(model, method, series, keys):
    def one(states, y, key):
        result = jf.filter(model, y, method, key=key, keep_beliefs=False)
        return jnp.mean(jnp.abs(result.mean - states)[BURN_IN:]), jnp.min(result.ess)

    return jax.vmap(one)(series.states, series.observations, keys)


def replicate(model, method, series, keys, batch):
    rows = (slice(start, start + batch) for start in range(0, len(keys), batch))
    parts = [score(model, method, jax.tree.map(lambda a, r=r: a[r], series), keys[r]) for r in rows]
    return np.concatenate(parts, axis=1)


def accuracy(tables, names, alphas, sizes, replications):
    """All filters see the same series, and all exponents the same uniforms."""
    keys, rows = jax.random.split(jax.random.key(0), replications), []
    series = {alpha: simulate(model_at(alpha), keys) for alpha in alphas}
    for name in names:
        for size in sizes[:1] if name == "exact" else sizes:
            if "mixture" in name and size > 10_000:
                continue
            for alpha in alphas:
                batch = 50 if size <= 1000 else 1
                errors, least = replicate(model_at(alpha), FILTERS[name](size), series[alpha], keys, batch)
                cells = dict(
                    zip(TITLES, (errors.mean(), errors.max(), least.mean(), least.min()), strict=True)
                )
                print(
                    f"{name}, N = {size}, alpha = {alpha}:", *(f"{v:.3f}" for v in cells.values()), flush=True
                )
                shown = sizes if name == "exact" else [size]
                rows += [{"alpha": alpha, "N": n, "filter": name, **cells} for n in shown]
    for table in tables:
        print(f"\nTable {table}: {TITLES[table]}, {replications} replications")
        frame = (
            pd.DataFrame(rows)
            .pivot(index=["alpha", "N"], columns="filter", values=table)
            .reindex(columns=names)
        )
        frame = frame if table in "34" else frame.drop(columns="exact", errors="ignore")
        print(frame.to_string(float_format="{:.2f}".format))
