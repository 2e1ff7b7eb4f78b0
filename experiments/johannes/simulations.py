"""Tables 1 to 4: an autoregression seen through Laplace noise (section 4.1)."""

import functools

import jax
import jax.numpy as jnp

import jaxfilter as jf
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
    "Huber, noise variance 1": (MODEL, RobustKalman("huber"), 0.9763),
    "Huber, noise variance 2": (FULL_VARIANCE, RobustKalman("huber"), 0.9763),
    "Hampel, noise variance 1": (MODEL, RobustKalman("hampel"), 1.1086),
    "Hampel, noise variance 2": (FULL_VARIANCE, RobustKalman("hampel"), 1.1086),
    "West": (MODEL, RobustKalman("west"), 1.4314),
    "Gordon and Smith": (MODEL, RobustKalman("gordon-smith"), 1.1607),
    "Kalman": (FULL_VARIANCE, jf.filters.Kalman(), None),
    "Exact filter": (MODEL, jf.filters.Grid(), None),
}
TABLE_2 = {
    "loading": (1, "1.0165 [0.8653, 1.1227]"),
    "phi": (1, "0.9490 [0.9164, 0.9773]"),
    "noise_scale": (2, "0.9868 [0.7607, 1.2296]"),
    "state_scale": (2, "1.0133 [0.6957, 1.4511]"),
}
SIZES = {"3": (374, 439, 861), "4": (3638, 4751, 6941)}
ENDS = jnp.array([0.025, 0.5, 0.975])


def averages(model, length, statistic, count):
    """The study's table by quantity. Every call sees the same series."""
    table = jf.study(
        model, length, key=jax.random.key(0), num_replications=count, fit=False, statistic=statistic
    )
    if failures := table["failures"].max():
        print(f"  {failures} of {count} series failed and are left out.")
    return table.set_index("quantity")


def shown(table, quantity, digits=4):
    return f"{table['mean'][quantity]:.{digits}f} ({table['mean_error'][quantity]:.{digits}f})"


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
        found[f"{name} ends"] = ends ** TABLE_2[name][0]
    return found


def filter_errors(trial):
    means = {
        name: jf.filter(model, trial.observations, method).mean
        for name, (model, method, _) in FILTERS.items()
    }
    return {name: jnp.mean((mean - trial.states) ** 2) for name, mean in means.items()}


def accuracy(tables, particles, count):
    def run(priors):
        return averages(
            MODEL,
            500,
            functools.partial(learning_errors, method=ParticleLearning(particles), priors=priors),
            count,
        )

    everything = run(PRIORS)
    if "1" in tables:
        print(f"Table 1: mean squared error of the state (standard error), {count} series, N = {particles}")
        print(f"  {'Learning all four':<26}{shown(everything, 'error')}   paper 0.9437", flush=True)
        print(f"  {'Learning the scales':<26}{shown(run(SCALES), 'error')}   paper 0.9295")
        known = averages(MODEL, 500, filter_errors, count)
        for name, (_, _, paper) in FILTERS.items():
            print(f"  {name:<26}{shown(known, name)}" + (f"   paper {paper}" if paper else ""), flush=True)
    if "2" in tables:
        print(
            f"Table 2: posterior median [95% interval], averaged over {count} series; the paper's is of one"
        )
        for name, (power, paper) in TABLE_2.items():
            low, median, high = (everything["mean"][f"{name} ends[{i}]"] for i in range(3))
            print(
                f"  {name + '²' * (power == 2):<14}{median:.4f} [{low:.4f}, {high:.4f}]   paper {paper}   "
                f"coverage {shown(everything, f'{name} covered', 2)}"
            )
        print(f"  coverage of the state {shown(everything, 'state covered', 3)}", flush=True)


def effective_sizes(table, particles, count):
    priors = PRIORS if table == "4" else {}
    methods = {
        "Storvik": Storvik(particles),
        "Storvik with look-ahead": Storvik(particles, look_ahead=True),
        "Particle learning": ParticleLearning(particles),
    }
    found = averages(
        MODEL,
        200,
        lambda trial: {n: jnp.mean(learn(trial, m, priors).ess) for n, m in methods.items()},
        count,
    )
    print(f"Table {table}: mean effective size of {particles} particles (standard error), {count} series")
    for name, paper in zip(methods, SIZES[table], strict=True):
        print(
            f"  {name:<26}{shown(found, name, 0)}   paper {paper} of {1000 if table == '3' else 10_000}",
            flush=True,
        )
