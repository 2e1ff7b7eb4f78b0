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
        >>> model = jf.models.Structural(jf.components.OrnsteinUhlenbeck(2.0), jf.components.Noise(0.1))
        >>> value = jf.log_likelihood(model, [0.3, 0.4, -0.9], inputs=jf.Gaps([0.0, 0.1, 3.5]))
    """

    values: Any
    inputs: PyTree = None


class CheckedGaps(Gaps):
    """Gaps that are floats in the model's unit, whether they were given or came from dates."""

    __slots__ = ()


def without_gaps(inputs: PyTree) -> PyTree:
    """The inputs proper."""
    return inputs.inputs if isinstance(inputs, Gaps) else inputs
