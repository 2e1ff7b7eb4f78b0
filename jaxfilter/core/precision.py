"""Brings numbers that were given in 64 bits to JAX's precision, without a silent loss."""

import warnings
from typing import Any

import jax
import numpy as np

USE_FLOAT64 = 'Switch to float64 with jax.config.update("jax_enable_x64", True).'
# The share of an input's deviation that may be rounding.
_MOST_ROUNDING = 1e-3


class FilterWarning(UserWarning):
    """A filter failed, or its result may be inaccurate."""


class DataWarning(FilterWarning):
    """The model misreads its data. No status records that, so the command line shows it as it comes."""


def in_precision(text: str) -> str:
    """The text with JAX's float type for "{float}", and in float32 the way to float64 for "{precision}"."""
    name, advice = ("float64", "") if jax.enable_x64.value else ("float32", f"{USE_FLOAT64} ")
    return text.replace("{float}", name).replace("{precision}", advice)


def without_wrapping(array: Any) -> Any:
    """Whole numbers as floats if JAX's integers would wrap around; anything else unchanged."""
    if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "iu":
        return array
    fits = np.array_equal(array, array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))
    return array if fits else array.astype(np.float64)


def warn_if_rounded_away(rows: np.ndarray, name: str) -> None:
    """Warn if JAX's floats cannot tell apart the rows of some column."""
    if jax.enable_x64.value or rows.dtype != np.float64:
        return
    errors = np.std(np.clip(rows, -1e38, 1e38).astype(np.float32) - rows, axis=0)
    if np.any(
        (errors > _MOST_ROUNDING * np.std(rows, axis=0)) & (np.ptp(rows, axis=0) > 1e-12 * np.abs(rows[0]))
    ):
        message = (
            f"{name} is too large beside its changes for float32. {USE_FLOAT64} Or subtract a typical level."
        )
        warnings.warn(message, FilterWarning, stacklevel=2)
