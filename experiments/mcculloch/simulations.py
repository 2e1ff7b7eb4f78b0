"""Tables 1 to 6: the filters on simulated series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pandas as pd

import jaxfilter as jf
from experiments.tools import timed
from jaxfilter.filters import Continuous, MixtureKalman
from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.filters.particle.whisker import Whisker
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


def score(trial):
    result = jf.filter(trial.model, trial.observations, trial.method, key=trial.key, keep_beliefs=False)
    return {"error": jnp.mean(jnp.abs(result.mean - trial.states)[BURN_IN:]), "least": jnp.min(result.ess)}


def accuracy(tables, names, alphas, sizes, replications):
    """All filters see the same series, and all exponents the same uniforms."""
    options = {"key": jax.random.key(0), "grid": {"alpha": alphas}, "num_replications": replications}
    rows = []
    for name in names:
        for size in sizes[:1] if name == "exact" else sizes:
            if "mixture" in name and size > 10_000:
                continue
            runs = jf.study(
                model_at(1.7), LENGTH, FILTERS[name](size), fit=False, statistic=score, raw=True, **options
            )
            for alpha, cell in runs.groupby("alpha"):
                errors, least = (cell["estimate"][cell["quantity"] == part] for part in ("error", "least"))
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
