"""Steps of a user's Optax optimiser, which minimises the mean negative log-likelihood."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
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
    with _refusing():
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

    def loss(tree: PyTree) -> Array:
        return scale * function(_flat(space, tree), *arguments)[0]

    usual = {"value": scale * value, "grad": slopes, "value_fn": loss}
    rare = {"obj_fn": loss, "grad_fn": lambda tree, _: jax.grad(loss)(tree)}
    update = functools.partial(_update, optimizer, slopes, state, _shaped(space, vector))
    with _refusing():
        try:
            change, state = update(usual)
        except (TypeError, ValueError) as error:
            # A line search refuses arguments that it does not know, so these go only to those that ask.
            if not any(name in str(error) for name in rare):
                raise
            change, state = update(usual | rare)
        if jax.tree.map(jnp.shape, change) != jax.tree.map(jnp.shape, slopes):
            raise ValueError("its step differs in shape from the gradient")
    return vector + _flat(space, change).astype(vector.dtype), state


def _update(optimizer: Any, slopes: PyTree, state: PyTree, point: PyTree, extras: dict[str, Any]) -> PyTree:
    # Optax's own test, by class, would withhold the extras from a wrapper such as MultiSteps.
    taken = inspect.signature(optimizer.update).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        extras = {name: extras[name] for name in extras if name in taken}
    return optimizer.update(slopes, state, point, **extras)


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    """Within this context, a failure to trace the optimiser says what a fit can give one."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"This optimizer cannot serve a fit: {cause}. It is given plain parameters, one gradient for all "
            "the data, and the arguments value, grad, value_fn, obj_fn and grad_fn. One that needs anything "
            "else, as optax.lookahead and optax.contrib.dpsgd do, needs a loop of your own."
        ) from error
