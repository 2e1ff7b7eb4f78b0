"""A state made of named parts. It is flattened where the model is called, so algorithms see one vector."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.distributions import operations
from jaxfilter.distributions.stacked import stack


class Layout(NamedTuple):
    """The container of a state's parts, and their shapes by name in the order of the vector."""

    container: type
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def named(self, x: Array) -> Any:
        """The vector as the model's methods take it."""
        pieces = jnp.split(x.ravel(), np.cumsum([math.prod(shape) for _, shape in self.shapes])[:-1])
        parts = {name: piece.reshape(shape) for (name, shape), piece in zip(self.shapes, pieces, strict=True)}
        return self.container(**parts)

    def joined(self, laws: Any, source: str) -> Any:
        """The distribution of the vector, from the independent `laws` of its parts that `source` gave."""
        found = layout_of(laws)
        if found is None or dict(found.shapes) != dict(self.shapes):
            given = type(laws).__name__ if found is None else dict(found.shapes)
            raise ValueError(
                f"The state has parts of the shapes {dict(self.shapes)}, but {source} gives {given}."
            )
        return functools.reduce(stack, (_parts(laws)[name] for name, _ in self.shapes))


def _parts(laws: Any) -> dict[str, Any]:
    return laws if isinstance(laws, dict) else laws._asdict() if hasattr(laws, "_fields") else {}


def layout_of(laws: Any) -> Layout | None:
    """The layout of a dict or a named tuple of distributions; None for anything else."""
    shapes = tuple(
        (name, operations.value_shape(operations.canonical(law))) for name, law in _parts(laws).items()
    )
    return Layout(type(laws), shapes) if shapes else None
