"""A state made of named parts. It is flattened where the model is called, so algorithms see one vector."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfilter.core.addresses import element_labels
from jaxfilter.distributions import operations
from jaxfilter.distributions.simulated import Simulated
from jaxfilter.distributions.stacked import stacked


class Layout(NamedTuple):
    """The container of a state's parts, and their shapes by name in the order of the vector."""

    container: type
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each component of the vector, such as `level` or `season[2]`."""
        return tuple(label for name, shape in self.shapes for label in element_labels(name, shape))

    def named(self, x: Array) -> Any:
        """The vector, or the last axis of an array of them, in the form that the model's methods take."""
        ends, parts = np.cumsum([0, *(math.prod(shape) for _, shape in self.shapes)]), {}
        if x.shape[-1:] != (ends[-1],):
            raise ValueError(
                f"The last axis must hold the state's {ends[-1]} components, but the shape is {x.shape}."
            )
        for (name, shape), low, high in zip(self.shapes, ends, ends[1:], strict=False):
            parts[name] = x[..., low:high].reshape((*x.shape[:-1], *shape))
        return self.container(**parts)

    def joined(self, laws: Any, source: str) -> Any:
        """The distribution of the vector, from the independent `laws` of its parts that `source` gave."""
        found = layout_of(laws)
        if found is None or dict(found.shapes) != dict(self.shapes):
            given = type(laws).__name__ if found is None else dict(found.shapes)
            raise ValueError(
                f"The state has parts of the shapes {dict(self.shapes)}, but {source} gives {given}."
            )
        if isinstance(laws, Simulated):
            return laws._in_order(self.shapes)
        return stacked([_parts(laws)[name] for name, _ in self.shapes])


def _container(laws: Any) -> Any:
    """The dict or named tuple inside a JointDistributionNamed; anything else as it is."""
    if not type(laws).__name__.lstrip("_").startswith("JointDistributionNamed"):
        return laws
    if dependent := [name for name, law in _parts(laws.model).items() if not hasattr(law, "log_prob")]:
        raise TypeError(
            f"The parts of a named state must be independent given the state before, but {dependent[0]!r} is "
            "a function of others. Make them one part with a joint distribution, such as MultivariateNormal."
        )
    return laws.model


def _parts(laws: Any) -> dict[str, Any]:
    laws = _container(laws)
    return dict(laws) if isinstance(laws, dict) else laws._asdict() if hasattr(laws, "_fields") else {}


def layout_of(laws: Any) -> Layout | None:
    """The layout of a dict or a named tuple of distributions; None for anything else."""
    if isinstance(laws, Simulated):
        return Layout(laws._facts.container, laws._facts.shapes) if laws._facts.container else None
    shapes = tuple(
        (name, operations.value_shape(operations.canonical(law))) for name, law in _parts(laws).items()
    )
    container = _container(laws)
    return Layout(dict if isinstance(container, dict) else type(container), shapes) if shapes else None


def labels_in(layout: Layout | None) -> tuple[str, ...]:
    """The names of the state's components; none unless its parts have names."""
    return layout.labels if layout else ()


def by_part(layout: Layout | None, values: Array) -> Any:
    """`Layout.named`, for a user."""
    if layout is None:
        raise ValueError("The state has no named parts: `initial` returns no dict and no named tuple.")
    return layout.named(values)
