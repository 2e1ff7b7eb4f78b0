"""Runs a filter at many draws of the parameters, so that a result carries their uncertainty."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, substitute
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mending import Choice, Mended, mended
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced

NUM_DRAWS, POINTS_A_DRAW = 256, 16
DOUBTED_SHARE = 0.01
"""A filter's doubts are passed on when they concern more than this share of the posterior."""


class ParameterDraws:
    """Equally weighted draws of a model's parameters, by name, with axes for the chain and the draw."""

    model: Model
    samples: dict[str, np.ndarray]

    def _spread(self, count: int) -> dict[str, np.ndarray]:
        """`count` of the draws, in no order: one from each of as many cells that share the draws equally."""
        rows = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in self.samples.items()}
        table = np.hstack([x.reshape(len(x), -1) for x in rows.values()])
        random = np.random.default_rng(0)
        chosen = _from_cells(table[:, np.ptp(table, axis=0) > 0], np.arange(len(table)), count, 0, random)
        chosen = random.permutation(chosen)
        return {name: x[chosen] for name, x in rows.items()}


def _from_cells(
    table: np.ndarray, rows: np.ndarray, count: int, depth: int, random: np.random.Generator
) -> np.ndarray:
    """A stratified sample of the `rows`, which are halved along one column after another."""
    if count == 1 or len(rows) < 2 * count or not table.shape[1]:
        return np.resize(random.permutation(rows), count)
    rows, few = rows[np.argsort(table[rows, depth % table.shape[1]])], count // 2
    halves = zip(np.split(rows, [round(len(rows) * few / count)]), (few, count - few), strict=True)
    return np.concatenate([_from_cells(table, half, n, depth + 1, random) for half, n in halves])


def models_at(model: Model, values: dict[str, np.ndarray]) -> Iterator[Model]:
    """The model at each row of the `values`."""
    for row in zip(*values.values(), strict=True):
        yield substitute(model, dict(zip(values, map(as_leaf, row), strict=True)))


def over_draws(
    run: Callable[[Problem, PRNGKeyArray, np.ndarray], tuple[Any, Status]],
    problem: Problem,
    values: dict[str, np.ndarray],
    choice: Choice,
    key: PRNGKeyArray | None,
) -> tuple[Any, Mended]:
    """The stacked results of `run(problem, key, offset)` at each row of the `values`, and the run to report.

    The offsets spread evenly over the unit interval. The run to report is the first that failed, or else one
    with a doubt if doubts are common, or else a sure one.
    """
    if is_traced((problem, key, jnp.zeros(1))):
        raise TypeError(
            "A posterior cannot stand for a model inside jit, grad or vmap. Map over its samples."
        )
    models, runs = list(models_at(problem.model, values)), []
    offsets = (np.random.default_rng(0).permutation(len(models)) + 0.5) / len(models)
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32") if key is None else key, (len(models), 2))
    for model, (first, second), offset in zip(
        models, keys, offsets.astype(jnp.result_type(float)), strict=True
    ):
        own = problem.with_model(model).with_key(first if problem.method.random else None)
        found = mended(lambda each, a=(second, offset): jax.device_get(run(each, *a)), own, choice)  # type: ignore[misc]
        runs.append(found)
    failed, doubted = ([each for each in runs if getattr(each.status, name)] for name in ("code", "warning"))
    sure = [each for each in runs if not each.status.warning]
    shown = (failed or (doubted if len(doubted) > DOUBTED_SHARE * len(runs) else sure))[0]
    return jax.tree.map(lambda *parts: np.stack(parts), *(each.result for each in runs)), shown


def points_of(belief: Belief, key: PRNGKeyArray, offset: Float[Array, ""], count: int) -> Array:
    """Points that stand for a belief: evenly spaced quantiles of a scalar, or else draws."""
    draws = as_float(belief.sample(key, count))
    if math.prod(draws.shape[1:]) > 1:
        return draws
    even = belief.quantile((jnp.arange(count) + offset) / count)
    return jnp.where(jnp.isfinite(even), even, draws)
