"""Taking a dataclass apart into its fields, and putting it together again."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.parameters import as_leaf
from jaxfilter.distributions import tfp


class UnknownName(LookupError):
    """A file is sound, but names a class or a field that the reader does not have."""


def is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def take_apart(thing: Any) -> dict[str, Any]:
    """Every field by name, apart from one that is not to be stored, or whose default function it holds."""
    if is_named_tuple(type(thing)):
        return thing._asdict()
    check(thing)
    found = {}
    for field in dataclasses.fields(thing):
        if not field.metadata.get("stored", True):
            continue
        value = getattr(thing, field.name)
        if field.metadata.get("converter") is as_leaf and eqx.is_array(value) and value.ndim == 0:
            value = float(value)
        if not (callable(value) and value is field.default):
            found[field.name] = value
    return found


def put_together(cls: Any, stored: dict[str, Any], ours: bool) -> Any:
    """An instance with these fields, and defaults for the rest.

    The constructor is passed over, because its arguments need not be the fields. The checks still run.
    """
    names = cls._fields if is_named_tuple(cls) else [field.name for field in dataclasses.fields(cls)]
    if unknown := [name for name in stored if name not in names and not (ours and name.startswith("_"))]:
        remedy = "Upgrade jaxfilter" if ours else "Pass the class as it was when the file was saved"
        raise UnknownName(f"its {cls.__name__} has a field {unknown[0]!r} that this one lacks. {remedy}")
    if is_named_tuple(cls):
        return cls(**stored)
    thing = object.__new__(cls)
    for field in dataclasses.fields(cls):
        convert = field.metadata.get("converter")
        if field.name in stored:
            value = stored[field.name]
            # A stored value has been converted once, and a user's converter may not bear repeating.
            convert = convert if ours or convert is as_leaf else None
            if convert is None and issubclass(cls, eqx.Module) and not field.metadata.get("static"):
                value = jax.tree.map(
                    lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x,
                    value,
                    is_leaf=tfp.is_foreign,
                )
        elif field.default is not dataclasses.MISSING:
            value = field.default
        elif field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
        elif ours:
            raise ValueError(f"the field {field.name!r} is missing")
        else:
            raise UnknownName(f"its {cls.__name__} lacks the field {field.name!r}. Give that field a default")
        object.__setattr__(thing, field.name, value if convert is None else convert(value))
    check(thing)
    return thing


def check(thing: Any) -> None:
    """Run the checks that Equinox runs when it builds a module."""
    for parent in type(thing).__mro__:
        if "__check_init__" in vars(parent):
            vars(parent)["__check_init__"](thing)
