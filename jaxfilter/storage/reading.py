"""From JSON values to Python values."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.model import Model
from jaxfilter.core.parameters import values_of
from jaxfilter.distributions import tfp
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.mle.fit_result import NO_ERRORS, Fit
from jaxfilter.storage import arrays, fields, forms, names
from jaxfilter.storage.fields import UnknownName


class Damage(ValueError):
    """Part of a file is not what the format allows."""


class MissingClass(UnknownName):
    """A file holds a class of the user's that the caller did not pass."""

    def __init__(self, name: str, kind: str = "class") -> None:
        super().__init__(f"it holds your own {kind} {name}. Pass that: jf.load(path, classes=[{name}])")
        self.name = name


class Reader:
    """Rebuilds one value from JSON. `place` is the path to a part of it, for messages."""

    def __init__(self, user_classes: Mapping[str, type]) -> None:
        self._user_classes = user_classes

    def read(self, node: Any, place: str) -> Any:
        try:
            return self._read(node, place)
        except (Damage, UnknownName):
            raise
        except KeyError as error:
            raise Damage(f"{place}: {error} is missing") from None
        except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError) as error:
            raise Damage(f"{place}: {str(error).rstrip('.')}") from None

    def _read(self, node: Any, place: str) -> Any:
        if isinstance(node, list):
            return tuple(self.read(item, f"{place}[{index}]") for index, item in enumerate(node))
        match node:
            case {"class": str(name), "fields": dict(parts)}:
                return self._object(name, parts, place)
            case {"array": _}:
                array = arrays.read_array(node)
                return array if array.ndim else array[()]
            case {"float": word}:
                return arrays.read_float(word)
            case {"dict": dict(entries)}:
                return self._each(entries, place)
            case {"pairs": list(pairs)}:
                return dict(self.read(pairs, place))
            case {"list": list(items)}:
                return list(self.read(items, place))
            case {"key": [int(), int()]}:
                return jax.random.wrap_key_data(
                    jnp.asarray(np.array(node["key"], np.uint32)), impl="threefry2x32"
                )
            case {"dtype": str(name)} if name in arrays.DTYPES:
                return np.dtype(name).type
            case {"type": str(name)}:
                return self._class(name)
            case {"function": str(name)}:
                return self._function(name)
            case dict():
                raise ValueError("this kind of value is not part of the format")
        return node

    def _each(self, nodes: dict[str, Any], place: str) -> dict[str, Any]:
        return {name: self.read(node, f"{place}.{name}") for name, node in nodes.items()}

    def _object(self, name: str, nodes: dict[str, Any], place: str) -> Any:
        if name in forms.FORMS:
            return forms.FORMS[name].put_together(**self._each(nodes, place))
        cls, parts = self._class(name), self._each(nodes, place)
        if not isinstance(cls, type):
            raise ValueError("a function stands where a class should")
        if names.is_from_tensorflow(cls):
            return tfp.Constructor(cls)(**parts)
        thing = fields.put_together(cls, parts, ours=not name.startswith(names.USER))
        if isinstance(thing, Fit):
            _check_fit(thing)
        if isinstance(thing, Posterior):
            _check_posterior(thing)
        return thing

    def _function(self, name: str) -> Any:
        if not name.startswith(names.USER):
            if name not in names.library_functions():
                raise UnknownName(f"it holds a function {name[:80]!r}, which this version of JAX lacks")
            return names.library_functions()[name]
        if isinstance(found := self._class(name, "function"), type):
            raise ValueError("a class stands where a function should")
        return found

    def _class(self, name: str, kind: str = "class") -> Any:
        if name.startswith(names.USER):
            if (own := name.removeprefix(names.USER)) not in self._user_classes:
                raise (
                    MissingClass(own, kind) if own.isidentifier() else ValueError("a class has no valid name")
                )
            return self._user_classes[own]
        if (cls := names.library_class(name)) is None:
            raise UnknownName(f"it holds a {name[:80]!r}, which this release lacks. Upgrade jaxfilter")
        return cls


def _check_fit(fit: Fit) -> None:
    if not isinstance(fit.model, Model) or not isinstance(fit.method, Filter):
        raise ValueError("a fit needs a model and a filter")
    if np.shape(fit.covariance) != (len(fit.labels) * (fit.std_error_kind != NO_ERRORS),) * 2:
        raise ValueError("the covariance does not match the labels")
    fit.summary()  # It reads every other field.


def _check_posterior(posterior: Posterior) -> None:
    if not isinstance(posterior.model, Model) or not isinstance(posterior.method, Filter):
        raise ValueError("a posterior needs a model and a filter")
    leading, values = np.shape(posterior.log_likelihoods), values_of(posterior.model, list(posterior.samples))
    shapes = [(np.shape(posterior.samples[name]), (*leading, *np.shape(x))) for name, x in values.items()]
    if len(leading) != 2 or not shapes or any(found != wanted for found, wanted in shapes):
        raise ValueError("the draws do not match the model")
    posterior._facts()  # It reads the other fields.
