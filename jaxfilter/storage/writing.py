"""From Python values to JSON values."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfilter.core.arguments import as_key
from jaxfilter.distributions import tfp
from jaxfilter.storage import arrays, fields, forms, names


class Unstorable(TypeError):
    """A value has no stored form."""


class Writer:
    """Turns one value into JSON. `place` is the path to a part of it, for messages."""

    def __init__(self) -> None:
        self._user_classes: dict[str, type] = {}

    def write(self, value: Any, place: str) -> Any:
        try:
            return self._write(value, place)
        except Unstorable:
            raise
        except TypeError as error:
            raise Unstorable(f"Cannot save {place}: {error}.") from None

    def _write(self, value: Any, place: str) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if isinstance(value, np.str_):
            return str(value)
        if type(value) is float:
            return arrays.write_float(value)
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {"key": jax.random.key_data(as_key(value, place)).tolist()}
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return arrays.write_array(np.asarray(value))
        if type(value) in (tuple, list):
            items = [self.write(item, f"{place}[{index}]") for index, item in enumerate(value)]
            return items if type(value) is tuple else {"list": items}
        if type(value) is dict:
            if all(type(label) is str for label in value):
                return {"dict": self._each(value, place)}
            return {"pairs": [self.write(pair, place) for pair in value.items()]}
        if isinstance(value, type | np.dtype):
            if (dtype := getattr(value, "__name__", None) or str(value)) in arrays.DTYPES:
                return {"dtype": dtype}
            return {"type": self._name(value)}
        if callable(value) and not dataclasses.is_dataclass(value) and not tfp.is_foreign(value):
            return {"function": self._function_name(value)}
        return self._object(value, place)

    def _function_name(self, function: Any) -> str:
        if name := next(
            (name for name, known in names.library_functions().items() if known is function), None
        ):
            return name
        own = getattr(function, "__name__", "")
        if not own.isidentifier() or "<locals>" in getattr(function, "__qualname__", "<locals>"):
            raise TypeError(
                "it is a function with no name of its own. Use one from jax.nn, or define it with def at the "
                "top of a module and pass it to load among the classes"
            )
        if self._user_classes.setdefault(own, function) is not function:
            raise TypeError(f"two different functions are named {own}")
        return names.USER + own

    def _each(self, values: dict[str, Any], place: str) -> dict[str, Any]:
        return {name: self.write(value, f"{place}.{name}") for name, value in values.items()}

    def _object(self, thing: Any, place: str) -> dict[str, Any]:
        if (name := forms.form_name(thing)) is not None:
            parts = forms.FORMS[name].take_apart(thing)
        else:
            cls = tfp.public_class(thing)
            name, tensorflow = self._name(cls), names.is_from_tensorflow(cls)
            parts = _given_arguments(thing) if tensorflow else fields.take_apart(thing)
        return {"class": name, "fields": self._each(parts, place)}

    def _name(self, cls: Any) -> str:
        if (name := names.library_name(cls)) is not None:
            return name
        if cls.__module__.startswith("jaxfilter."):
            raise TypeError(
                f"a {cls.__name__} has no stored form. Save a model, a filter, a fit, a posterior or an "
                "online state; write other results as tables, with to_frame()"
            )
        if not (dataclasses.is_dataclass(cls) or fields.is_named_tuple(cls)):
            raise TypeError(
                f"it is a {cls.__name__}, but a file holds only numbers, arrays, text, distributions, and "
                "containers or modules of these"
            )
        if self._user_classes.setdefault(cls.__name__, cls) is not cls:
            raise TypeError(f"two different classes are named {cls.__name__}")
        return names.USER + cls.__name__


def _given_arguments(thing: Any) -> dict[str, Any]:
    """A TensorFlow Probability object's arguments, without defaults that its later releases may drop."""
    declared = tfp.Constructor(tfp.public_class(thing)).__signature__.parameters
    given = tfp.arguments_of(thing).items()
    return {
        name: value for name, value in given if name not in declared or value is not declared[name].default
    }
