"""The setting that places a grid of errors."""

import math
from typing import Any


def as_span(span: Any) -> tuple[float, float] | None:
    """The two ends of a grid about zero, as a hashable pair; None stays None."""
    if span is None:
        return None
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        raise TypeError(f"span must be a pair of numbers such as (-6, 6), not {span!r}.") from None
    if not -math.inf < low < 0 < high < math.inf:
        raise ValueError(f"span must run from below zero to above it, such as (-6, 6), not {span!r}.")
    return low, high
