"""The time between observations, where the caller gives it."""

from typing import Any, NamedTuple

from jaxtyping import PyTree


class Gaps(NamedTuple):
    """The gaps of a model that declares `Reads(gap=...)`, to pass as `inputs` in place of dates.

    Unlike dates they can be traced, so they also serve under `jit`, `vmap` and `scan`.

    Args:
        values: For each row, the time since the row before, in the model's unit or as durations. Zero is a
            second measurement at the same time. No transition reads the first, which may be NaN.
        inputs: The model's other inputs, if it has any.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.OrnsteinUhlenbeck(2.0), c.Noise(0.5)), [0.3, 1.2, 0.8, 1.9]
        >>> result = jf.filter(model, y, inputs=jf.Gaps([0.0, 0.1, 3.5, 1.0]))
        >>> print(np.asarray(result.variance.ravel()).round(2))  # least after the shortest gap
        [0.2  0.13 0.2  0.18]
    """

    values: Any
    inputs: PyTree = None


class CheckedGaps(Gaps):
    """Gaps that are floats in the model's unit, whether they were given or came from dates."""

    __slots__ = ()


def without_gaps(inputs: PyTree) -> PyTree:
    """The inputs proper."""
    return inputs.inputs if isinstance(inputs, Gaps) else inputs
