"""One fit of several series that share some parameters."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxfilter.batching.mapped import Mapped
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.mle.batch import Members, Plan, pooled_evaluation
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.mle.maximum import Maximum, MonteCarlo
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.reporting import report
from jaxfilter.inference.mle.search import first_point, mended_maximum
from jaxfilter.inference.setup import starting_vector
from jaxfilter.inference.space import Block, Space
from jaxfilter.numerics.stacks import at

MAX_PARAMETERS = 500


def joint_space(
    space: Space, shared: Collection[str], count: int
) -> tuple[Space, Int[np.ndarray, "series k"]]:
    """The coordinates of the whole panel, and where each series finds its own among them."""
    blocks: list[Block] = []
    places, size = np.zeros((count, space.size), int), 0
    for block in space.blocks:
        width = math.prod(block.free_shape)
        for series in [slice(None)] if block.name in shared else range(count):
            blocks.append(dataclasses.replace(block, start=size))
            places[series, block.start : block.start + width] = size + np.arange(width)
            size += width
    return Space(tuple(blocks)), places


def fit_jointly(
    problem: Problem,
    space: Space,
    shared: Collection[str],
    members: Members,
    plan: Plan,
    advance: Callable[[float], None],
) -> list[Fit]:
    """A fit for each member, at the maximum of the sum of their log-likelihoods."""
    count = len(members.y)
    joint, places = joint_space(space, shared, count)
    problems = [at(members, number).of(problem) for number in range(count)]

    evaluations: dict[str, Mapped] = {}

    def of_each(vector: Float[np.ndarray, " all"], whole: Problem) -> Any:
        keyed = members._replace(
            keys=None if whole.key is None else np.asarray(series_keys(whole.key, count))
        )
        if repr(whole.method) not in evaluations:
            evaluations[repr(whole.method)] = pooled_evaluation(whole, space, keyed, count, plan.budget)
        return evaluations[repr(whole.method)]((vector[places], keyed))

    def evaluate(vector: Float[np.ndarray, " all"], whole: Problem, _: Space) -> Any:
        (values, (increments, status, penalties)), gradients = of_each(vector, whole)
        gradient = np.bincount(places.ravel(), gradients.ravel(), joint.size)
        worst = np.argmax(2 * (status.code != 0) + (status.warning != 0))
        return (values.sum(), (increments.ravel(), at(status, worst), penalties.sum())), gradient

    class Joint(Objective):
        def penalty_information(self, vector: Float[np.ndarray, " all"]) -> Float[np.ndarray, "all all"]:
            total = np.zeros((joint.size, joint.size))
            for own, place in zip(problems, places, strict=True):
                total[np.ix_(place, place)] += Objective(own, space).penalty_information(vector[place])
            return total

        def watched_status(self, vector: Float[np.ndarray, " all"], whole: Problem) -> Status:
            keyed = members._replace(keys=np.asarray(series_keys(whole.key, count)))
            for number, place in enumerate(places):
                own = at(keyed, number).of(whole)
                if (status := Objective(own, space).watched_status(vector[place], own)).warning:
                    break
            return status

        def runs_away(self, point: Point) -> bool:
            parts = zip(problems, places, point.increments.reshape(count, -1), strict=True)
            return any(
                Objective(own, space).runs_away(
                    point._replace(vector=point.vector[place], increments=increments)
                )
                for own, place, increments in parts
            )

    # A shared parameter starts at the middle one of the series' starting values.
    starts = np.array([starting_vector(space, own.model) for own in problems])
    start = np.array([np.median(starts[places == place]) for place in range(joint.size)])
    objective = Joint(problem, joint, advance, evaluate=evaluate)
    first = first_point(objective, start, plan.choice)
    if not np.isfinite(first.value):
        (values, (_, status, _)), gradients = of_each(start.astype(jnp.result_type(float)), problem)
        bad = int(np.argmin(np.isfinite(values) & np.isfinite(gradients).all(axis=1)))
        cause = "The gradient is not finite." if status.code[bad] == 0 else at(status, bad).message
        raise FilterError(f"The fit cannot start, because of the series at position {bad}. {cause}")
    choice = plan.choice._replace(suits=lambda other: other.method.smooth)
    maximum = mended_maximum(objective, [first], None, plan.max_steps, choice)

    found = of_each(maximum.point.vector.astype(jnp.result_type(float)), objective.problem)
    fits = []
    for number, place in enumerate(places):
        own = at(members, number).of(objective.problem)
        alone = Objective(own, space, evaluate=lambda *_, number=number: at(found, number))
        part = _marginal(maximum, place)._replace(point=alone(maximum.point.vector[place]))
        alone.evaluations = objective.evaluations
        fits.append(report(alone, part, plan.std_errors or "observed"))
    return fits


@jax.jit(static_argnums=1)
def series_keys(key: jax.Array, count: int) -> jax.Array:
    """The raw data of `fold_in(key, i)` for each series i."""
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count)))


def _marginal(maximum: Maximum, place: Int[np.ndarray, " k"]) -> Maximum:
    """The uncertainty of some of the coordinates, with the others free to move."""
    whole, noise = maximum.curvature, maximum.monte_carlo
    curvature = whole._replace(basis=whole.basis[place], flat=whole.flat[place])
    if noise is not None:
        # Gradients that move these coordinates as far as the whole panel's gradients do.
        shifts = (noise.gradients @ whole.covariance("observed"))[:, place]
        noise = MonteCarlo(shifts @ np.linalg.pinv(curvature.covariance("observed")), noise.values)
    return maximum._replace(
        curvature=curvature,
        on_boundary=maximum.on_boundary[place],
        flat=maximum.flat[place],
        monte_carlo=noise,
    )
