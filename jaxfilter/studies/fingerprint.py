"""Describes a study in JSON, so that a checkpoint can tell whether it belongs to it.

The digest of the code proves nothing when it matches, so stored replications are also recomputed. It catches
what those few may not show: an edit to a rare branch, or to the threshold of a test.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import sys
import types
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.studies.design import Design

PYTHON = "{}.{}".format(*sys.version_info)
# Their code is left out of a description, so that an upgrade does not orphan a checkpoint.
_LIBRARIES = frozenset({"jaxfilter", "jax", "equinox", "numpy", "scipy", "pandas", "tensorflow_probability"})


def digest(content: Any) -> str:
    """A short hash of bytes, or of anything that JSON can hold."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:20]


NO_CODE = digest([])
"""The digest of the code of a study that runs only the library's."""


def describe(design: Design) -> tuple[dict[str, Any], str]:
    """All that decides a replication's result; and a digest of the user's code, valid for this Python."""
    code: list[Any] = []
    seen: set[int] = set()
    # A setting added later must be left out at its default, or released checkpoints would stop matching.
    settings = {
        "model": design.model,
        "length": design.length,
        "method": list(design.estimators.items()),
        "key": jax.random.key_data(design.key),
        "inputs": design.inputs,
        "grid": design.cells,
        "statistic": design.statistic,
        "level": design.level,
        "max_steps": design.max_steps,
        "std_errors": design.std_errors,
        "precision": jnp.result_type(float).name,
    }
    settings |= {} if design.y is None else {"y": design.y}
    settings |= {} if design.truth is None else {"truth": design.truth}
    return {name: _plain(value, code, seen) for name, value in settings.items()}, digest(code)


def _plain(value: Any, code: list[Any], seen: set[int]) -> Any:
    """`value` for JSON. The user's code that it refers to is added to `code`."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float) or (eqx.is_array(value) and value.dtype.kind in "biuf"):
        array = np.asarray(value, "<f8")
        return repr(float(array)) if array.ndim == 0 else f"{list(array.shape)} {digest(array.tobytes())}"
    if isinstance(value, Mapping):
        return {str(name): _plain(item, code, seen) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, code, seen) for item in value]
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords], code, seen)
    named = value if isinstance(value, type) or hasattr(value, "__name__") else type(value)
    _add_code(named, code, seen)
    if named is value or not dataclasses.is_dataclass(value):
        return named.__name__
    # Settings at their defaults are left out, so that a class may gain new ones.
    fields = {}
    for field in dataclasses.fields(value):
        item = _plain(getattr(value, field.name), code, seen)
        if field.default is dataclasses.MISSING or item != _plain(field.default, [], set(seen)):
            fields[field.name] = item
    return [named.__name__, fields]


def _add_code(owner: Any, code: list[Any], seen: set[int]) -> None:
    package = (getattr(owner, "__module__", None) or "").partition(".")[0]
    if id(owner) in seen or package in _LIBRARIES or package in sys.stdlib_module_names - {"__main__"}:
        return
    seen.add(id(owner))
    if isinstance(owner, type):
        for base in owner.__bases__:
            _add_code(base, code, seen)
        if dataclasses.is_dataclass(owner):
            code.append([_plain(field.default, code, seen) for field in dataclasses.fields(owner)])
        for name, member in sorted(vars(owner).items()):
            if not name.startswith("__") or name == "__call__":
                _add_code(getattr(member, "fget", None) or getattr(member, "__func__", member), code, seen)
    elif isinstance(function := inspect.unwrap(owner), types.FunctionType):
        names = _instructions(function.__code__, function.__doc__, code)
        used = [function.__globals__.get(name) for name in names]
        used += [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        used += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        constant = (int, float, str, tuple, np.ndarray, jax.Array, eqx.Module, type, types.FunctionType)
        code.append([_plain(item, code, seen) for item in used if isinstance(item, constant)])


def _instructions(compiled: types.CodeType, doc: str | None, code: list[Any]) -> list[str]:
    """Add a function's instructions and constants to `code`, and return the names that it uses."""
    names = list(compiled.co_names)
    code.append([compiled.co_code.hex(), *names])
    for constant in compiled.co_consts:
        if isinstance(constant, types.CodeType):
            names += _instructions(constant, None, code)
        elif constant is not None and constant != doc:
            code.append(sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant))
    return names
