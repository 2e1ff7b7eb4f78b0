"""Checks and converts the arguments that every verb shares."""

import datetime
import numbers
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.core.context import reads_of
from jaxfilter.core.feedback import warn_of_holes
from jaxfilter.core.integers import warn_if_wrapped
from jaxfilter.core.model import Model
from jaxfilter.core.precision import warn_if_rounded_away, without_wrapping
from jaxfilter.core.structure import Structure, describe
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.labels import (
    Gaps,
    as_pandas,
    is_pandas,
    labels_of,
    require_dates_of_inputs,
    require_time_order,
    without_gaps,
)
from jaxfilter.tracing import is_traced


def as_model(model: Any) -> Model:
    """The model with its plain floats made traceable, so that new values do not recompile."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"Expected a model with parameter values, {model.__name__}(...), but got the class.")
    if not isinstance(model, Model):
        hint = " Pass its .model." * isinstance(getattr(model, "model", None), Model)
        raise TypeError(f"The first argument must be a jf.Model, but is {type(model).__name__}.{hint}")

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf if leaf.dtype == jnp.result_type(float) and not leaf.weak_type else as_float(leaf)
        return np.float64(leaf) if isinstance(leaf, float) else without_wrapping(leaf)

    return jax.tree.map(convert, model)


def to_numpy(values: Any, name: str) -> Float[np.ndarray, "..."]:
    """A list, an array or a table as a float array, with NaN for every kind of missing value."""
    if isinstance(values, str | os.PathLike):
        raise TypeError(f"{name} must hold real numbers, not {values!r}. jf.data.read_series reads a file.")
    values = as_pandas(values)
    try:
        if is_pandas(values):
            return _from_pandas(values)
        if values is None or (kind := np.asarray(values).dtype.kind) in "mMcSU":
            raise TypeError("it holds text, dates, complex numbers or nothing")
        if kind == "O":
            values = np.frompyfunc(lambda x: None if type(x).__name__ == "NAType" else x, 1, 1)(values)
        return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}.") from None


def _from_pandas(values: Any) -> Float[np.ndarray, "..."]:
    if values.ndim == 1:
        if values.dtype.kind in "mMc":
            raise TypeError("it holds dates or complex numbers")
        return values.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
    table = np.empty(values.shape)
    for position, (label, column) in enumerate(values.items()):
        try:
            table[:, position] = _from_pandas(column)
        except (TypeError, ValueError):
            raise TypeError(
                f"its column {label!r} holds something else. Leave it out, or if it holds the dates, "
                f"write .set_index({label!r})"
            ) from None
    return table


def as_series(y: Any) -> Float[Array | np.ndarray, "time ..."]:
    """The observations as an array with time first. Concrete values are checked."""
    require_time_order(y)
    array = as_float(y) if is_traced(y) else to_numpy(y, "y")
    if array.ndim == 0:
        raise ValueError("y must have time as its first axis, but is a single number.")
    if array.size == 0:
        raise ValueError("y is empty: there must be at least one observation.")
    if isinstance(array, np.ndarray):
        if np.isnan(array).all():
            raise ValueError("Every value of y is missing (NaN).")
        infinite = np.argwhere(np.abs(array) > jnp.finfo(jnp.result_type(float)).max)
        if len(infinite):
            raise ValueError(
                f"y is infinite at index {infinite[0][0]} ({len(infinite)} in all). "
                "Use NaN for a missing value."
            )
    return array


def match_shape(y: Any, structure: Structure) -> Float[Array, "time *observation"]:
    """The observations in the shape that the model gives them. A single column counts as a scalar series."""
    shape = structure.observation.shape
    if y.shape[1:] != shape and not (y.shape[1:] in ((), (1,)) and shape in ((), (1,))):
        expected = f"(T, {shape[0]})" if shape else "(T,)"
        raise ValueError(
            f"y has shape {y.shape}, but {structure.model_type.__name__} needs shape {expected}, with time "
            "first. Use jax.vmap to run several series."
        )
    return y.reshape(y.shape[0], *shape)


def as_inputs(inputs: PyTree, length: int) -> PyTree:
    """The inputs as a pytree of arrays with `length` rows. A pandas frame or a list of rows is one array."""

    def is_table(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(row, numbers.Number | list) for row in node)

    def convert(path: Any, leaf: Any) -> Any:
        name = f"inputs{jax.tree_util.keystr(path)}"
        array: Any
        if is_traced(leaf):
            array = jnp.asarray(leaf)
        else:
            require_time_order(leaf := as_pandas(leaf), name)
            array = without_wrapping(np.asarray(leaf))
            if array.dtype.kind not in "iub":
                array = to_numpy(leaf, name)
                bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
                if len(bad):
                    raise ValueError(f"{name} is missing or infinite at index {bad[0][0]}; fill it in.")
        if array.shape[:1] != (length,):
            raise ValueError(f"{name} has shape {array.shape}, but needs one row for each of {length} times.")
        if not is_traced(array):
            warn_if_rounded_away(array, name)
        return as_float(array) if is_traced(array) and jnp.issubdtype(array.dtype, jnp.floating) else array

    if isinstance(inputs, Gaps):
        return type(inputs)(_gap_rows(inputs.values, length), as_inputs(inputs.inputs, length))
    return jax.tree_util.tree_map_with_path(convert, inputs, is_leaf=is_table)


def _gap_rows(values: Any, length: int) -> Any:
    """Given gaps as an array of floats or of durations. The first may be missing, as `diff` leaves it."""
    if is_traced(values):
        gaps: Any = as_float(values)
    else:
        gaps = as_gaps(values)
        gaps[:1] = np.where(np.isnan(gaps[:1]), np.zeros_like(gaps[:1]), gaps[:1])
    if gaps.shape != (length,):
        raise ValueError(f"Gaps has shape {gaps.shape}, but needs one number for each of {length} times.")
    return gaps


def as_gaps(values: Any) -> np.ndarray:
    """A copy of concrete gaps, as floats or as NumPy's durations, with at least one axis."""
    raw = np.array(values, ndmin=1)
    if raw.dtype == object and all(isinstance(x, datetime.timedelta) for x in raw.flat):
        return raw.astype("timedelta64[us]")
    return raw if raw.dtype.kind == "m" else np.array(to_numpy(values, "Gaps"), ndmin=1)


def as_data(y: Any, inputs: PyTree) -> tuple[Float[Array | np.ndarray, "time ..."], PyTree]:
    """The observations and their inputs as arrays. Where both have dates, they must be the same."""
    series = as_series(y)
    rows = as_inputs(inputs, len(series))
    require_dates_of_inputs(inputs, labels_of(y, inputs))
    return series, rows


def require_possible(model: Model, y: Any, inputs: PyTree) -> None:
    """Raise if the model rules out these converted data, as far as they are concrete. `y` may be None."""
    model._refuse_impossible(
        None if y is None or is_traced(y) else np.asarray(y, np.float64), without_gaps(inputs)
    )
    if y is None:
        warn_if_wrapped(model, inputs)
    if y is not None and reads_of(model):
        warn_of_holes(describe(model, inputs), y)


def as_key(key: Any, user: str) -> PRNGKeyArray:
    """One Threefry key, from any kind of JAX key. `user` names what needs it."""
    if key is None:
        raise ValueError(f"{user} is random and needs a key: pass key=jax.random.key(0).")
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        # Raw words do not name their generator, so their number must tell.
        kinds = {2: "threefry2x32", 4: "rbg"}
        if len(key) in kinds or key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
            key = jax.random.wrap_key_data(jnp.asarray(key), impl=kinds.get(len(key)))
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
