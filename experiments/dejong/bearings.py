"""Example 4, Figures 3 and 4: the error of the filtered means in bearings-only tracking."""

from typing import NamedTuple

import jax
import numpy as np

import jaxfilter as jf
from experiments.dejong import figures
from experiments.dejong.exact_bearings import exact_filter
from experiments.output import Output
from experiments.replications import replicated
from experiments.tables import single
from jaxfilter.filters.eis import EIS
from jaxfilter.models.bearings import BearingsOnly

MODEL, LENGTH = BearingsOnly(), 10
METHODS = {"bootstrap 40000": jf.filters.Bootstrap(40_000), "EIS 1000": EIS(1000)}


class Errors(NamedTuple):
    """Logarithms, by time and component."""

    squared: np.ndarray
    """Of the mean squared error, as in equation (60)."""
    variance: np.ndarray
    without_each: np.ndarray
    """`squared` with each data set left out in turn."""


def _errors(estimates, truth):
    """From estimates indexed by data set and then by key."""
    squares = np.mean((estimates - truth[:, None]) ** 2, axis=1)
    others = (squares.sum(axis=0) - squares) / (len(squares) - 1)
    variance = np.var(estimates, axis=1, ddof=1).mean(axis=0)
    return Errors(*map(np.log, (squares.mean(axis=0), variance, others)))


def _on_each_set(data, steps, method, count, checkpoint):
    """The filtered means, indexed by data set and then by each of `count` keys."""

    def statistic(trial):
        def one(item):
            return jf.filter(MODEL, item[0], method, key=item[1], inputs=steps).mean

        return jax.lax.map(one, (data, jax.random.split(trial.key, len(data))))

    found = replicated(MODEL, data[0], method, count, statistic, 1, checkpoint=checkpoint)
    return found.reshape(count, *data.shape, -1).swapaxes(0, 1)


def reference(model, data, steps, draws):
    exact = [exact_filter(model, y, steps, draws, seed) for seed, y in enumerate(data)]
    return {"means": np.array([one[1] for one in exact]), "variances": np.array([one[2] for one in exact])}


def errors(singular, num_sets, replications, reference_draws=16_000, methods=METHODS, out=None):
    """Each method's `Errors`, and the log variance of the reference."""
    out = out or Output(__package__)
    steps = np.ones(LENGTH) if singular else np.random.default_rng(0).integers(2, 12, LENGTH).astype(float)
    states = jf.simulate(MODEL, LENGTH, key=jax.random.key(0), inputs=steps).states
    laws = jax.vmap(lambda x: MODEL.observation(x, None))(states)
    data = np.asarray(laws.sample(num_sets, seed=jax.random.key(1)))
    exact, found = out.kept(reference, MODEL, data, steps, reference_draws), {}
    for name, method in methods.items():
        checkpoint = out.checkpoint("example4", singular, num_sets, name)
        found[name] = _errors(_on_each_set(data, steps, method, replications, checkpoint), exact["means"])
    return found, np.log(exact["variances"].mean(axis=0))


def compare(out, options):
    """The data sets share one path of the ship. The errors are the jackknife's, over data sets."""
    particles, sets, rows = options.particles or 40_000, options.samples or 40, []
    methods = {f"bootstrap {particles}": jf.filters.Bootstrap(particles), "EIS 1000": METHODS["EIS 1000"]}
    for transition in ["singular"] if options.quick else ["singular", "uneven intervals"]:
        singular = transition == "singular"
        found, noise = errors(singular, sets, options.replications or 100, methods=methods, out=out)
        theirs, ours = found.values()
        gains = (theirs.squared - ours.squared).mean(axis=0)
        spreads = (theirs.without_each - ours.without_each).mean(axis=1).std(axis=0) * np.sqrt(sets - 1)
        for i, component in enumerate(figures.COMPONENTS):
            cells = {"gain in log MSE": single(gains[i], spreads[i], sets)}
            for name, one in found.items():
                cells[f"{name}: log MSE"] = single(one.squared[:, i].mean(), runs=sets)
                cells[f"{name}: log variance"] = single(one.variance[:, i].mean(), runs=sets)
            cells["reference: log variance"] = single(noise[:, i].mean(), runs=sets)
            labels = {"transition": transition, "component": component}
            rows += [labels | {"quantity": quantity} | cell for quantity, cell in cells.items()]
        if singular:
            out.figure("figure3", figures.bearings_parts, found)
            out.figure("figure4", figures.bearings_errors, found, noise)
    out.table("example4", "Example 4: means over time. The paper's gains are from 4 to 6", rows)
