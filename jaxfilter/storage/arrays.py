"""Numbers and arrays in strict JSON, which has no NaN and no infinity."""

import base64
import math
from typing import Any

import numpy as np

DTYPES = (
    "bool",
    "float16",
    "float32",
    "float64",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)
_NOT_FINITE = ("nan", "inf", "-inf")
# Larger arrays are clouds of particles that nobody reads, and their bytes take half the room of their digits.
_MOST_LISTED = 1024


def write_float(value: float) -> Any:
    return float(value) if math.isfinite(value) else {"float": str(float(value))}


def read_float(word: Any) -> float:
    if word not in _NOT_FINITE:
        raise ValueError(f"a float must be one of {', '.join(_NOT_FINITE)}")
    return float(word)


def write_array(array: np.ndarray) -> dict[str, Any]:
    if array.dtype.name not in DTYPES:
        raise TypeError(f"it is an array of {array.dtype}")
    node: dict[str, Any] = {"array": array.dtype.name, "shape": list(array.shape)}
    if array.size > _MOST_LISTED:
        return node | {
            "base64": base64.b64encode(array.astype(array.dtype.newbyteorder("<")).tobytes()).decode()
        }
    return node | {"values": [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]}


def read_array(node: dict[str, Any]) -> np.ndarray:
    if node["array"] not in DTYPES:
        raise ValueError(f"an array must be of one of the types {', '.join(DTYPES)}")
    dtype, shape = np.dtype(node["array"]), node["shape"]
    if not isinstance(shape, list) or not all(type(n) is int and n >= 0 for n in shape):
        raise ValueError("a shape must be a list of whole numbers")
    if "base64" in node:
        flat = np.frombuffer(base64.b64decode(node["base64"], validate=True), dtype.newbyteorder("<"))
    else:
        allowed = {"f": (int, float), "b": (bool,)}.get(dtype.kind, (int,))
        values = [read_float(x) if isinstance(x, str) else x for x in node["values"]]
        if not all(type(x) in allowed for x in values):
            raise ValueError(f"a value is not of type {dtype}")
        flat = np.array(values, dtype)
    if flat.size != math.prod(shape):
        raise ValueError(f"{flat.size} values cannot have the shape {tuple(shape)}")
    return flat.astype(dtype).reshape(shape)
