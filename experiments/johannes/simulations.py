"""Tables 1 to 4: an autoregression seen through Laplace noise (section 4.1)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from experiments.johannes import constant_curvature
from experiments.tables import mean_of
from jaxfilter import distributions as dist
from jaxfilter.filters import RobustKalman
from jaxfilter.learning.learners import ParticleLearning, RelativeNormal, Storvik

MODEL = jf.models.ScalarLinear(None, 0.95, 1.0, 1.0, loading=1.0, noise=jf.errors.Laplace())
SCALES = {"noise_scale": dist.SqrtInverseGamma(5, 4), "state_scale": dist.SqrtInverseGamma(5, 4)}
PRIORS = {
    "loading": RelativeNormal(1.0, 0.05**0.5, to="noise_scale"),
    "phi": RelativeNormal(0.95, 0.025**0.5, to="state_scale"),
    **SCALES,
}
# The paper does not say which variance Huber's and Hampel's rules take for the noise: its scale's square
# or, as under this model, its variance.
FULL_VARIANCE = jf.models.ScalarLinear(None, 0.95, 1.0, 2**0.5)
FILTERS = {
    "Huber, noise variance 1": (MODEL, RobustKalman("huber")),
    "Huber, noise variance 2": (FULL_VARIANCE, RobustKalman("huber")),
    "Hampel, noise variance 1": (MODEL, RobustKalman("hampel")),
    "Hampel, noise variance 2": (FULL_VARIANCE, RobustKalman("hampel")),
    "West": (MODEL, RobustKalman("west")),
    "Gordon and Smith": (MODEL, RobustKalman("gordon-smith")),
    "Kalman": (FULL_VARIANCE, jf.filters.Kalman()),
    "Exact filter": (MODEL, jf.filters.Grid()),
}
SQUARED = ("noise_scale", "state_scale")
ENDS = np.array([0.025, 0.5, 0.975])


def replications(out, labels, model, length, statistic, count):
    """A row for each series that did not fail, and a column for each quantity. All see the same series."""
    table = jf.study(
        model, length, key=jax.random.key(0), num_replications=count, fit=False, statistic=statistic,
        raw=True, checkpoint=out.checkpoint(*labels),
    )  # fmt: skip
    return table[~table["failed"]].pivot(index="replication", columns="quantity", values="estimate")


def learn(trial, method, priors, model=None):
    model = trial.truth if model is None else model
    fixed = [name for name in model.params if name not in priors]
    return jf.learn(model, trial.observations, method, key=trial.key, priors=priors, fixed=fixed)


def learning_errors(trial, method, priors):
    result = learn(trial, method, priors)
    low, _, high = result.state.quantile(ENDS).T
    found = {
        "error": jnp.mean((result.state.mean - trial.states) ** 2),
        "state covered": jnp.mean((low <= trial.states) & (trial.states <= high)),
    }
    for name, path in result.params.items():
        ends, truth = path.quantile(ENDS)[-1], trial.truth.params[name]
        found[f"{name} covered"] = 1.0 * ((ends[0] <= truth) & (truth <= ends[2]))
        found[f"{name} ends"] = ends ** (2 if name in SQUARED else 1)
    return found


def filter_errors(trial):
    means = {
        name: jf.filter(model, trial.observations, method).mean for name, (model, method) in FILTERS.items()
    }
    for rule in constant_curvature.SCORES:
        means[f"{rule}, curvature 1/2"] = constant_curvature.filtered_means(rule, MODEL, trial.observations)
    return {name: jnp.mean((mean - trial.states) ** 2) for name, mean in means.items()}


def accuracy(out, tables, particles, count):
    def run(priors):
        statistic = functools.partial(learning_errors, method=ParticleLearning(particles), priors=priors)
        return replications(out, ("learning", len(priors), particles), MODEL, 500, statistic, count)

    everything = run(PRIORS)
    if "1" in tables:
        errors = {"Learning all four": everything["error"], "Learning the scales": run(SCALES)["error"]}
        errors |= dict(replications(out, ["known parameters"], MODEL, 500, filter_errors, count).items())
        rows = [
            {"filter": name, "quantity": "mean squared error", **mean_of(e)} for name, e in errors.items()
        ]
        out.table("table1", f"Table 1: the error of the filtered state, from {particles} particles", rows)
    if "2" in tables:
        rows = [{"parameter": "state", "quantity": "coverage", **mean_of(everything["state covered"])}]
        for name in PRIORS:
            columns = {f"{100 * p:g}%": f"{name} ends[{i}]" for i, p in enumerate(ENDS)}
            for quantity, column in (columns | {"coverage": f"{name} covered"}).items():
                parameter = name + " squared" * (name in SQUARED)
                rows.append({"parameter": parameter, "quantity": quantity, **mean_of(everything[column])})
        out.table("table2", "Table 2: the last posterior, averaged over series; the paper's is of one", rows)


def effective_sizes(out, table, particles, count):
    priors = PRIORS if table == "4" else {}
    methods = {
        "Storvik": Storvik(particles),
        "Storvik with look-ahead": Storvik(particles, look_ahead=True),
        "Particle learning": ParticleLearning(particles),
    }

    def statistic(trial):
        return {name: 100 * jnp.mean(learn(trial, m, priors).ess) / particles for name, m in methods.items()}

    found = replications(out, ("table", table, particles), MODEL, 200, statistic, count)
    rows = [
        {"method": name, "quantity": "percent of the particles", **mean_of(found[name])} for name in methods
    ]
    out.table(
        f"table{table}", f"Table {table}: the mean effective size of {particles} particles", rows, "method"
    )
