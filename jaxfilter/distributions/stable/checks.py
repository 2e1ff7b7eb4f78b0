"""Checks of concrete parameters. Traced values pass unchecked."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.tracing import is_traced


def concrete(value: ArrayLike) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is being traced."""
    return None if is_traced(value) else np.asarray(value, dtype=float)


def require(name: str, value: ArrayLike, holds: Callable[[np.ndarray], np.ndarray], demand: str) -> None:
    """Raise a ValueError that shows the first entry of `value` for which `holds` is false."""
    array = concrete(value)
    if array is not None and not np.all(holds(array)):
        raise ValueError(f"{name} must be {demand}, but got {array[~holds(array)][0]}.")


def common_shape(owner: str, **shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast batch shapes, naming them if that fails."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes of {owner} do not broadcast: {listed}.") from None
