"""The unconstrained vector in which estimators move a model's free parameters."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.core.addresses import element_labels, element_of
from jaxfilter.core.constraints import Constraint, Covariance, Interval
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, as_leaf, parameters, substitute, values_of
from jaxfilter.tracing import compiled, traced_once

# Where a start on a closed end is moved to, in unconstrained coordinates.
_JUST_INSIDE = 5.0


@dataclasses.dataclass(frozen=True)
class Block:
    """One free parameter, or one element of it, and its place in the vector."""

    name: str
    constraint: Constraint
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    start: int

    @property
    def size(self) -> int:
        return math.prod(self.free_shape)

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + self.size)

    def free(self, vector: Float[Array, " k"]) -> Float[Array, "..."]:
        return jnp.reshape(vector[self.places], self.free_shape)

    def natural(self, vector: Float[Array, " k"]) -> Float[Array, "..."]:
        return self.constraint.constrain(self.free(vector))


@dataclasses.dataclass(frozen=True)
class Space:
    """Maps between a model and a vector. It is hashable, so it can be a static argument."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, model: Model, fixed: Iterable[str] = (), apart: Iterable[str] = ()) -> "Space":
        """The space of all that is not `fixed`.

        An array has a block for each free element if one of them is fixed, or is among the labels `apart`.
        """
        held, blocks = set(addressed(model, fixed, "fixed")), []
        split = {name for name, index in map(element_of, {*held, *apart}) if index}
        for name, (_, constraint, value) in parameters(model).items():
            if name in held:
                continue
            if name not in split:
                constraint = constraint.for_start(value)
                blocks.append(Block(name, constraint, np.shape(value), _free_shape(constraint, value), 0))
                continue
            free = [label for label in element_labels(name, np.shape(value)) if label not in held]
            if free and not isinstance(constraint, Interval):
                raise ValueError(
                    f"The elements of {name} cannot be taken one by one, because together they must be "
                    f"{constraint}. Name all of it, or build it in the model from parameters of its own."
                )
            blocks += [Block(label, constraint, (), (), 0) for label in free]
        return cls._in_a_row(blocks)

    @classmethod
    def _in_a_row(cls, blocks: list[Block]) -> "Space":
        starts = itertools.accumulate((block.size for block in blocks), initial=0)
        return cls(
            tuple(dataclasses.replace(b, start=start) for b, start in zip(blocks, starts, strict=False))
        )

    def for_climbing(self) -> "Space":
        """The same parameters, in coordinates in which a search can reach every boundary."""
        return Space(
            tuple(dataclasses.replace(b, constraint=b.constraint._for_climbing()) for b in self.blocks)
        )

    def matrices(self) -> list[Block]:
        """The blocks that are covariance matrices."""
        return [block for block in self.blocks if isinstance(block.constraint, Covariance) and block.size > 1]

    def only(self, names: Collection[str]) -> "Space":
        """The space of these parameters alone."""
        if loose := [name for name in names if element_of(name)[1] and element_of(name)[0] in self.names]:
            raise ValueError(f"Name a whole parameter here, not the element {loose[0]}.")
        return self._in_a_row([b for b in self.blocks if b.name in names or element_of(b.name)[0] in names])

    @property
    def names(self) -> list[str]:
        """The name of each block: a parameter's, or the label of one element."""
        return [block.name for block in self.blocks]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(block.size for block in self.blocks)

    @functools.cached_property
    def bounded(self) -> Bool[np.ndarray, " k"]:
        """Which coordinates are transformed. They have no units, and a boundary at infinity."""
        masks = (np.broadcast_to(b.constraint._transformed(b.free_shape), b.free_shape) for b in self.blocks)
        return np.array([each for mask in masks for each in mask.flat], bool)

    @property
    def labels(self) -> list[str]:
        """A name for each element of `natural`, such as `phi` or `matrix[0,1]`."""
        return [label for block in self.blocks for label in element_labels(block.name, block.shape)]

    def vector(self, model: Model, reach: float = _JUST_INSIDE) -> Float[Array, " k"]:
        """The model's coordinates. That of a value on an end of an interval is `reach`, not infinite."""
        values, parts = values_of(model, self.names), [jnp.zeros(0)]
        for block in self.blocks:
            free = block.constraint.unconstrain(values[block.name]).ravel()
            if isinstance(block.constraint, Interval) or not block.shape:
                free = jnp.where(jnp.isinf(free), jnp.sign(free) * reach, free)
            parts.append(free)
        return jnp.concatenate(parts)

    def model(self, template: Model, vector: Float[Array, " k"]) -> Model:
        """`template` with its free parameters taken from `vector`."""
        return substitute(template, {block.name: as_leaf(block.natural(vector)) for block in self.blocks})

    def concrete(self, template: Model, vector: Float[np.ndarray, " k"]) -> Model:
        """`model` outside of traced code, with one small program."""
        if not self.blocks:
            return template
        values = self.by_name(
            np.asarray(compiled(Space.natural)(self, np.asarray(vector, jnp.result_type(float))))
        )
        return substitute(template, {name: as_leaf(value) for name, value in values.items()})

    def by_parameter(self, model: Model, flat: Float[np.ndarray, " m"]) -> dict[str, float | np.ndarray]:
        """An array in the order of `natural`, in the shapes of all parameters, with zeros where fixed."""
        found = {name: np.zeros(np.shape(value)) for name, value in model.params.items()}
        for label, value in self.by_name(flat).items():
            name, index = (label, ()) if label in found else element_of(label)
            found[name][index] = value
        return {name: plain(value) for name, value in found.items()}

    def held(self, model: Model) -> tuple[str, ...]:
        """The names of the fixed parameters, and the labels of the fixed elements of the others."""
        free, partly, found = set(self.names), {element_of(name)[0] for name in self.names}, []
        for name, value in model.params.items():
            if name not in free:
                found += element_labels(name, np.shape(value)) if name in partly else [name]
        return tuple(label for label in found if label not in free)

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


def natural_with_jacobian(space: Space, vector: Float[np.ndarray, " k"]) -> tuple[np.ndarray, np.ndarray]:
    """`Space.natural` and its derivative, in NumPy."""
    values, jacobian = _natural_with_jacobian(space, np.asarray(vector, jnp.result_type(float)))
    return np.asarray(values, np.float64), np.asarray(jacobian, np.float64)


@compiled
def _natural_with_jacobian(space: Space, vector: Array) -> tuple[Array, Array]:
    return space.natural(vector), jax.jacfwd(space.natural)(vector)


def plain(value: Array | np.ndarray) -> float | np.ndarray:
    """A Python float or a NumPy array."""
    return float(value) if np.ndim(value) == 0 else np.asarray(value, np.float64)
