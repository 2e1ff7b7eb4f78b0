"""Declaring parameters, and finding and replacing them by name."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxfilter.core.addresses import covered, element_of
from jaxfilter.core.constraints import Constraint, real
from jaxfilter.core.leaves import as_array_if_row, as_leaf, is_real, is_tree
from jaxfilter.distributions import packing
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced

_CONSTRAINT = "jaxfilter_constraint"
# A field with such an annotation takes a named tuple for the elements of an array.
_ARRAY = re.compile(r"\b(Array|ArrayLike|ndarray|float)\b")


def param(constraint: Constraint = real, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a model field as a parameter that estimators may move within `constraint`.

    The field holds the natural value: a number, an array, or a pytree such as a dict or an Equinox module.
    Each real leaf of a pytree is a parameter, with a name like "net.layers.0.weight". A value of None
    switches the parameter off.

    A named tuple in a field annotated as an array is that array.

    Args:
        constraint: The values allowed, such as `positive` or `interval(-1, 1)`; by default any finite number.
            Concrete values are checked when the model is built.
        default: The value if none is given. Without it the field is required.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Noise(jf.errors.ErrorLaw):
        ...     df: float = jf.param(jf.positive, default=4.0)
        ...     def distribution(self, loc=0.0, scale=1.0): return dist.StudentT(self.df, loc, scale)
        ...
        >>> print(jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=Noise()).params["noise.df"])
        4.0
    """
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"param takes a constraint such as jf.positive, not {constraint!r}. "
            "Give a default value as param(default=...)."
        )
    return eqx.field(converter=as_leaf, default=default, metadata={_CONSTRAINT: constraint})


class _Leaf(NamedTuple):
    """A step from a declared pytree to one of its leaves."""

    position: int
    name: str

    def __str__(self) -> str:
        return self.name


class Parameter(NamedTuple):
    """A declared field, and the attribute names, indices and keys that lead to it."""

    path: tuple[Any, ...]
    constraint: Constraint
    value: Any

    @property
    def in_tree(self) -> bool:
        """Whether it is a leaf of a declared pytree, as a network's weights are."""
        return bool(self.path) and isinstance(self.path[-1], _Leaf)


class _Packed(eqx.Module):
    """The value of a field that holds TensorFlow Probability's objects, in a form that is a plain pytree."""

    tree: Any


def _stored(node: Any, label: Any) -> Any:
    """A field or an item as it lies in the pytree."""
    if isinstance(label, _Leaf):
        return _leaves(node)[label.position][1]
    if not isinstance(node, eqx.Module):
        return node[label]
    value = object.__getattribute__(node, label)
    return value.tree if isinstance(value, _Packed) else value


def _leaves(tree: Any) -> list[tuple[Any, Any]]:
    return jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, Parameterised))


def _declared(value: Any, path: tuple[Any, ...], constraint: Constraint) -> list[Parameter]:
    """The parameters in a declared field. A part that declares its own keeps to those."""
    found: list[Parameter] = []
    for position, (keys, leaf) in enumerate(_leaves(value) if is_tree(value) else ()):
        here = (
            (*path, _Leaf(position, jax.tree_util.keystr(keys, simple=True, separator="."))) if keys else path
        )
        found += [Parameter(here, constraint, leaf)] if is_real(leaf) else _walk(leaf, here)
    return found or [Parameter(path, constraint, value)]


def _walk(node: Any, path: tuple[Any, ...]) -> Iterator[Parameter]:
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            value = _stored(node, field.name)
            if _CONSTRAINT not in field.metadata:
                yield from _walk(value, (*path, field.name))
            elif value is not None:
                yield from _declared(value, (*path, field.name), field.metadata[_CONSTRAINT].for_owner(node))
    elif isinstance(node, dict | list | tuple):
        for label, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _walk(item, (*path, label))


def parameters(model: Any) -> dict[str, Parameter]:
    """Every parameter by name, in order of declaration. Names in nested modules are joined by dots."""
    return {".".join(map(str, found.path)): found for found in _walk(model, ())}


def undeclared_modules(node: Any, path: str = "") -> Iterator[str]:
    """The names of the fields that hold another library's module with weights, and are not declared."""
    if isinstance(node, dict | list | tuple):
        for label, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from undeclared_modules(item, f"{path}{label}.")
    elif isinstance(node, eqx.Module) and (isinstance(node, Parameterised) or parameters(node)):
        for field in dataclasses.fields(node):
            if _CONSTRAINT not in field.metadata:
                yield from undeclared_modules(_stored(node, field.name), f"{path}{field.name}.")
    elif isinstance(node, eqx.Module) and not type(node).__module__.startswith("jaxfilter."):
        weighty = any(is_real(leaf) and np.ndim(leaf) for leaf in jax.tree.leaves(node))
        yield from [path.removesuffix(".")] * weighty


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


def addressed(model: Any, addresses: Iterable[str], role: str) -> list[str]:
    """The whole parameters and the single elements that these names, subtrees and elements stand for."""
    shapes, found = {name: np.shape(each.value) for name, each in parameters(model).items()}, []
    for address in [addresses] if isinstance(addresses, str) else addresses:
        found += (labels := covered(shapes, address))
        require_names(model, [] if labels else [address], role)
    return list(dict.fromkeys(found))


def values_of(model: Any, labels: Iterable[str]) -> dict[str, Any]:
    """The values of some whole parameters or single elements."""
    found = parameters(model)
    places = {label: (label, ()) if label in found else element_of(label) for label in labels}
    return {
        label: found[name].value[index] if index else found[name].value
        for label, (name, index) in places.items()
    }


def in_order(model: Any, labels: Iterable[str]) -> list[str]:
    """Some names of parameters or labels of elements, in the order of declaration."""
    names = list(parameters(model))
    return sorted(labels, key=lambda label: (names.index(element_of(label)[0]), element_of(label)[1]))


def substitute(model: Any, values: Mapping[str, Any]) -> Any:
    """The model with new values for some parameters or single elements, unchecked."""
    if not values:
        return model
    found = parameters(model)
    values = _whole(found, values)
    return eqx.tree_at(
        lambda root: [functools.reduce(_stored, found[name].path, root) for name in values],
        model,
        list(values.values()),
    )


def _whole(found: dict[str, Parameter], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with those of single elements put into their arrays."""
    whole = {name: value for name, value in values.items() if name in found}
    elements: dict[str, dict[tuple[int, ...], Any]] = {}
    for label in (label for label in values if label not in found):
        name, index = element_of(label)
        elements.setdefault(name, {})[index] = values[label]
    for name, new in elements.items():
        array, places = whole.get(name, found[name].value), tuple(np.array(list(new)).T)
        if is_traced((array, new)):
            whole[name] = as_float(array).at[places].set(as_float(list(new.values())))
        else:
            (changed := np.array(array, np.float64))[places] = list(new.values())
            whole[name] = as_leaf(changed)
    return whole


def _assigned(model: Any, address: str, value: Any) -> dict[str, Any]:
    """A value for each parameter or element at `address`, from one for them all."""
    labels, value = addressed(model, address, "replace"), as_leaf(value)
    if is_tree(value) and labels != [address]:
        parts = [each.value for each in _declared(value, (), real)]
    elif element_of(labels[0])[1] and eqx.is_array(value):
        parts = list(value.ravel()) if value.ndim else [value] * len(labels)
    else:
        parts = [as_array_if_row(value)]
    if len(parts) != len(labels):
        raise ValueError(
            f"{address!r} stands for {', '.join(labels)}, but {len(parts)} values are given for it."
        )
    return dict(zip(labels, parts, strict=True))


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
        for field in dataclasses.fields(self):
            value = object.__getattribute__(self, field.name)
            if _CONSTRAINT in field.metadata and hasattr(value, "_fields") and _ARRAY.search(str(field.type)):
                object.__setattr__(self, field.name, as_array_if_row(value))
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
        """A copy with new values for the named parameters, subtrees or elements."""
        found, parts = parameters(self), (_assigned(self, *each) for each in values.items())
        leaves = _whole(found, {label: value for part in parts for label, value in part.items()})
        for name, value in leaves.items():
            check_value(self, name, found[name].constraint, value)
            if np.shape(value) != np.shape(found[name].value):
                raise ValueError(
                    f"Parameter {name!r} has shape {np.shape(found[name].value)}, not {np.shape(value)}."
                )
        return substitute(self, leaves)
