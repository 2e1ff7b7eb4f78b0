"""Steps of a user's Optax optimiser, which minimises the mean negative log-likelihood."""

import inspect
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.space import Space
from jaxfilter.tracing import compiled

if TYPE_CHECKING:
    import optax


class Stepper:
    """An optimiser with its state. It sees one vector, or in training a dict of arrays by parameter name."""

    def __init__(self, optimizer: "optax.GradientTransformation", objective: Objective, start: Point) -> None:
        self._objective, self._fixed = objective, (optimizer, objective.space if objective.trains else None)
        self._state = _begin(*self._fixed, _real(start.vector))

    def move(self, point: Point) -> Float[np.ndarray, " k"]:
        """Where to go from `point`."""
        objective = self._objective
        numbers = map(_real, (point.vector, point.value, point.gradient, -1 / objective.num_terms))
        vector, self._state = _move(*self._fixed, self._state, *numbers, objective.traceable(point))
        return np.asarray(vector, np.float64)


def _real(value: Any) -> np.ndarray:
    return np.asarray(value, jnp.result_type(float))


def _shaped(space: Space | None, vector: Array) -> PyTree:
    return vector if space is None else {block.name: block.free(vector) for block in space.blocks}


def _flat(space: Space | None, tree: PyTree) -> Array:
    return tree if space is None else jnp.concatenate([tree[block.name].ravel() for block in space.blocks])


@compiled
def _begin(optimizer: Any, space: Space | None, vector: Array) -> PyTree:
    return optimizer.init(_shaped(space, vector))


@compiled
def _move(
    optimizer: Any,
    space: Space | None,
    state: PyTree,
    vector: Array,
    value: Array,
    gradient: Array,
    scale: Array,
    traceable: tuple[Any, ...],
) -> tuple[Array, PyTree]:
    function, *arguments = traceable
    slopes = _shaped(space, scale * gradient)
    extras = {
        "value": scale * value,
        "grad": slopes,
        "value_fn": lambda tree: scale * function(_flat(space, tree), *arguments)[0],
    }
    # Optax's own test, by class, would withhold these from a wrapper such as MultiSteps.
    if not any(
        each.kind is each.VAR_KEYWORD for each in inspect.signature(optimizer.update).parameters.values()
    ):
        extras = {}
    change, state = optimizer.update(slopes, state, _shaped(space, vector), **extras)
    return vector + _flat(space, change), state
