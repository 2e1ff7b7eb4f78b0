"""Tables 1 to 6: the filters on simulated series."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxfilter as jf
from experiments.tables import mean_of, single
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
    "exact": Mesh,
}
# Each table's title, what it measures on a series, and how it sums that up.
TABLES = {
    "3": ("average mean absolute error", "error", mean_of),
    "4": ("maximum mean absolute error", "error", lambda values: single(values.max(), runs=len(values))),
    "5": ("average of the least effective sample size", "least", mean_of),
    "6": (
        "minimum of the least effective sample size",
        "least",
        lambda values: single(values.min(), runs=len(values)),
    ),
}
LENGTH, BURN_IN = 100, 10
_MESH_NODES = 64


def model_at(alpha):
    return StableLocalLevel(alpha, 0.3, 1.0, 0.25)


def seconds(name, size, length):
    """The processor time of each of some passes, after compilation. The largest runs make one."""
    model, key, found = model_at(1.7), jax.random.key(0), []
    y = jf.simulate(model, length, key=key).observations
    run = eqx.filter_jit(lambda model, y, key: jf.log_likelihood(model, y, FILTERS[name](size), key=key))
    hurried = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    compiled = run.lower(model, y, key).compile()
    jax.config.update("jax_disable_most_optimizations", hurried)
    if small := size * length <= 10**6:
        compiled(model, y, key).block_until_ready()
    for _ in range(3 if small else 1):
        start = time.process_time()
        compiled(model, y, key).block_until_ready()
        found.append(time.process_time() - start)
    return {"seconds": found}


def timings(out, table, name, sizes, lengths):
    rows = [
        {"N": size, "length": f"T = {length}", **mean_of(out.kept(seconds, name, size, length)["seconds"])}
        for size in sizes
        for length in lengths
    ]
    out.table(f"table{table}", f"Table {table}: processor seconds for one pass of {name}", rows, "length")


def score(trial):
    result = jf.filter(trial.model, trial.observations, trial.method, key=trial.key, keep_beliefs=False)
    return {"error": jnp.mean(jnp.abs(result.mean - trial.states)[BURN_IN:]), "least": jnp.min(result.ess)}


def accuracy(out, tables, names, alphas, sizes, replications):
    """All filters see the same series, and all exponents the same uniforms."""
    options = {"key": jax.random.key(0), "grid": {"alpha": alphas}, "num_replications": replications}
    cells = {}
    for name in names:
        for size in [_MESH_NODES] if name == "exact" else sizes:
            if "mixture" in name and size > 10_000:
                continue
            checkpoint, method = out.checkpoint(name, size, *alphas), FILTERS[name](size)
            runs = jf.study(
                model_at(1.7), LENGTH, method, fit=False, statistic=score, raw=True, checkpoint=checkpoint,
                **options,
            )  # fmt: skip
            for (alpha, part), cell in runs[~runs["failed"]].groupby(["alpha", "quantity"]):
                cells[alpha, size, name, part] = cell["estimate"]
    for table in tables:
        title, wanted, summary = TABLES[table]
        rows = [
            {"alpha": alpha, "N": size, "filter": name, **summary(values)}
            for (alpha, size, name, part), values in sorted(cells.items(), key=lambda item: item[0][:2])
            if part == wanted and (name, part) != ("exact", "least")
        ]
        out.table(f"table{table}", f"Table {table}: {title}", rows, "filter")
