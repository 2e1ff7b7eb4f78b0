"""Declaring parameters, and finding and replacing them by name."""

import dataclasses
import difflib
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxfilter.core.constraints import Constraint, real
from jaxfilter.distributions import packing
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced

_CONSTRAINT = "jaxfilter_constraint"


def param(constraint: Constraint = real, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a model field as a parameter that estimators may move within `constraint`.

    The field holds the natural value: a number or an array. A value of None switches the parameter off.
    """
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"param takes a constraint such as jf.positive, not {constraint!r}. "
            "Give a default value as param(default=...)."
        )
    return eqx.field(converter=as_leaf, default=default, metadata={_CONSTRAINT: constraint})


def as_leaf(value: Any) -> Any:
    """Make a number or an array traceable, so that a new value does not recompile. Leave the rest alone."""
    if value is None or isinstance(value, str):
        return value
    if is_traced(value):
        return as_float(value)
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        return value
    # A NumPy scalar prints as a number and keeps all its digits if 64-bit mode is switched on later.
    if array.ndim == 0:
        return array[()]
    with jax.ensure_compile_time_eval():
        return as_float(array)


class Parameter(NamedTuple):
    """A declared field, and the attribute names, indices and keys that lead to it."""

    path: tuple[Any, ...]
    constraint: Constraint
    value: Any


class _Packed(eqx.Module):
    """The value of a field that holds TensorFlow Probability's objects, in a form that is a plain pytree."""

    tree: Any


def _stored(node: Any, label: Any) -> Any:
    """A field or an item as it lies in the pytree."""
    if not isinstance(node, eqx.Module):
        return node[label]
    value = object.__getattribute__(node, label)
    return value.tree if isinstance(value, _Packed) else value


def _walk(node: Any, path: tuple[Any, ...]) -> Iterator[Parameter]:
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            value = _stored(node, field.name)
            if _CONSTRAINT not in field.metadata:
                yield from _walk(value, (*path, field.name))
            elif value is not None:
                yield Parameter((*path, field.name), field.metadata[_CONSTRAINT].for_owner(node), value)
    elif isinstance(node, dict | list | tuple):
        for label, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _walk(item, (*path, label))


def parameters(model: Any) -> dict[str, Parameter]:
    """Every parameter by name, in order of declaration. Names in nested modules are joined by dots."""
    return {".".join(map(str, found.path)): found for found in _walk(model, ())}


def require_names(model: Any, names: Iterable[str], role: str) -> None:
    """Raise unless every one of `names`, given as the argument `role`, is a parameter."""
    known = list(parameters(model))
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            raise ValueError(
                f"Unknown parameter {name!r} in {role}. {type(model).__name__} has: "
                f"{', '.join(known) or 'no parameters (declare them with jf.param)'}."
                + (f" Did you mean {close[0]!r}?" if close else "")
            )


def substitute(model: Any, values: Mapping[str, Any]) -> Any:
    """The model with new values for some parameters, unchecked."""
    if not values:
        return model
    found = parameters(model)
    return eqx.tree_at(
        lambda root: [functools.reduce(_stored, found[name].path, root) for name in values],
        model,
        list(values.values()),
    )


def check_value(model: Any, name: str, constraint: Constraint, value: Any) -> None:
    """Raise if a concrete value breaks its constraint."""
    label = f"Parameter {name!r} of {type(model).__name__}"
    if not eqx.is_array(value):
        raise TypeError(f"{label} must be a number or an array of numbers, but is {value!r}.")
    if not is_traced(value) and not constraint.contains(np.asarray(value)):
        raise ValueError(f"{label} must be {constraint}, but is {np.asarray(value).tolist()}.")


def within_constraints(model: Any) -> Bool[Array, ""]:
    """Whether every parameter is allowed; for values that were traced when the model was built."""
    checks = [p.constraint.contains(jax.lax.stop_gradient(p.value)) for p in parameters(model).values()]
    return jnp.all(jnp.array([True, *checks]))


def _shown(value: Any) -> str:
    if eqx.is_array(value) and not is_traced(value) and value.size <= 16:
        text = np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})
        return " ".join(text.split())
    if isinstance(value, packing.Recipe):
        shown = (f"{name}={_shown(argument)}" for name, argument in value.arguments.items())
        return f"{value.family.__name__}({', '.join(shown)})"
    return repr(value) if isinstance(value, Parameterised) else eqx.tree_pformat(value)


class Parameterised(eqx.Module):
    """A module with `param` fields: a model, or a part of one."""

    def __check_init__(self) -> None:
        for name, found in parameters(self).items():
            check_value(self, name, found.constraint, found.value)
        for field in dataclasses.fields(self):
            value = object.__getattribute__(self, field.name)
            if not field.metadata.get("static") and packing.holds_foreign(value):
                object.__setattr__(self, field.name, _Packed(packing.pack(value)))

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            return packing.unpack(value.tree, keep=_Packed) if type(value) is _Packed else value

    def __repr__(self) -> str:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        values = [(field.name, _stored(self, field.name), field.default) for field in fields]
        shown = [
            f"{name}={_shown(value)}" for name, value, default in values if not (value is default is None)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def params(self) -> dict[str, Any]:
        """The parameter values by name."""
        return {name: found.value for name, found in parameters(self).items()}

    def replace(self, **values: ArrayLike) -> Self:
        """A copy with new values for the named parameters."""
        require_names(self, values, "replace")
        found = parameters(self)
        leaves = {name: as_leaf(value) for name, value in values.items()}
        for name, value in leaves.items():
            check_value(self, name, found[name].constraint, value)
            if np.shape(value) != np.shape(found[name].value):
                raise ValueError(
                    f"Parameter {name!r} has shape {np.shape(found[name].value)}, not {np.shape(value)}."
                )
        return substitute(self, leaves)
