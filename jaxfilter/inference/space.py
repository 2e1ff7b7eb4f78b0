"""The unconstrained vector in which estimators move a model's free parameters."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.core.constraints import Constraint, Interval
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, parameters, require_names, substitute
from jaxfilter.tracing import traced_once

# Where a start on a closed end is moved to, in unconstrained coordinates.
_JUST_INSIDE = 5.0


@dataclasses.dataclass(frozen=True)
class Block:
    """One free parameter and its place in the vector."""

    name: str
    constraint: Constraint
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    start: int

    def natural(self, vector: Float[Array, " k"]) -> Float[Array, "..."]:
        free = vector[self.start : self.start + math.prod(self.free_shape)]
        return self.constraint.constrain(jnp.reshape(free, self.free_shape))


@dataclasses.dataclass(frozen=True)
class Space:
    """Maps between a model and a vector. It is hashable, so it can be a static argument."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, model: Model, fixed: Iterable[str] = ()) -> "Space":
        """The space of all the model's parameters but those named in `fixed`."""
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        require_names(model, fixed, "fixed")
        blocks, start = [], 0
        for name, (_, constraint, value) in parameters(model).items():
            if name not in fixed:
                free_shape = _free_shape(constraint, value)
                blocks.append(Block(name, constraint, np.shape(value), free_shape, start))
                start += math.prod(free_shape)
        return cls(tuple(blocks))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(math.prod(block.free_shape) for block in self.blocks)

    @functools.cached_property
    def bounded(self) -> Bool[np.ndarray, " k"]:
        """Which coordinates are transformed. They have no units, and a boundary at infinity."""
        masks = (np.broadcast_to(b.constraint._transformed(b.free_shape), b.free_shape) for b in self.blocks)
        return np.array([each for mask in masks for each in mask.flat], bool)

    @property
    def labels(self) -> list[str]:
        """A name for each element of `natural`, such as `phi` or `matrix[0,1]`."""
        return [label for block in self.blocks for label in element_labels(block.name, block.shape)]

    def vector(self, model: Model) -> Float[Array, " k"]:
        """The model's coordinates. A value on a closed end of an interval moves just inside."""
        values, parts = model.params, [jnp.zeros(0)]
        for block in self.blocks:
            free = block.constraint.unconstrain(values[block.name]).ravel()
            if isinstance(block.constraint, Interval) or not block.shape:
                free = jnp.where(jnp.isinf(free), jnp.sign(free) * _JUST_INSIDE, free)
            parts.append(free)
        return jnp.concatenate(parts)

    def model(self, template: Model, vector: Float[Array, " k"]) -> Model:
        """`template` with its free parameters taken from `vector`."""
        return substitute(template, {block.name: as_leaf(block.natural(vector)) for block in self.blocks})

    def natural(self, vector: Float[Array, " k"]) -> Float[Array, " m"]:
        """The natural values of all free parameters, flattened."""
        return jnp.concatenate([jnp.zeros(0), *(block.natural(vector).ravel() for block in self.blocks)])

    def by_name(self, flat: Float[np.ndarray, " m"]) -> dict[str, float | np.ndarray]:
        """Split an array that is ordered like `natural` by parameter."""
        ends = np.cumsum([0, *(math.prod(block.shape) for block in self.blocks)])
        return {
            b.name: plain(flat[ends[i] : ends[i + 1]].reshape(b.shape)) for i, b in enumerate(self.blocks)
        }


@traced_once
def _free_shape(constraint: Constraint, value: Float[Array, "..."]) -> tuple[int, ...]:
    return constraint.unconstrain(value).shape


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A label for each element of a parameter."""
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def plain(value: Array | np.ndarray) -> float | np.ndarray:
    """A Python float or a NumPy array."""
    return float(value) if np.ndim(value) == 0 else np.asarray(value, np.float64)
