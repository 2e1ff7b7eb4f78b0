"""Checks of settings, which the command line can run without importing JAX."""

import math
import operator
import sys
from collections.abc import Collection
from typing import Any

from jaxfilter.support.limits import LIMITS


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


def require_count(name: str, value: Any, least: int, most: int | None = None) -> None:
    """Raise unless the setting `name` is a whole number within bounds. By default `most` is its `LIMITS`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if value > (most := LIMITS.get(name, sys.maxsize) if most is None else most):
        raise ValueError(f"{name} must be at most {most:,}, not {value:,}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless the setting `name` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_level(level: Any, name: str = "level") -> None:
    """Raise unless the setting `name` is one probability other than 0 and 1."""
    if getattr(level, "size", 1) != 1 or not 0 < level < 1:
        raise ValueError(f"{name} must be between 0 and 1, one number such as 0.95 for 95%, not {level}.")


def tails(level: float) -> tuple[float, float]:
    """The probabilities below the two ends of a central interval that holds `level`, which is checked."""
    require_level(level)
    return (1 - level) / 2, (1 + level) / 2
