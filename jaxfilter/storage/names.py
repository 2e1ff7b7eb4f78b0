"""The names under which classes are stored. A name in a file only ever picks from these tables."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfilter import distributions, filters, models
from jaxfilter.distributions import tfp
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.mle.iterated.verb import IteratedFit
from jaxfilter.inference.special.kernel_errors import KernelErrors
from jaxfilter.learning import learners
from jaxfilter.models import components, errors
from jaxfilter.support.labels import CheckedGaps

USER = "user."
_TENSORFLOW = ("distributions", "bijectors")
_ELEMENTWISE = ("tanh", "sin", "cos", "exp", "log", "log1p", "abs", "square", "sqrt", "arctan", "arcsinh")
_NAMESPACES = {
    "components": components,
    "distributions": distributions,
    "errors": errors,
    "filters": filters,
    "learners": learners,
    "models": models,
}
# Besides the classes of the public namespaces: what public functions return or build inside a model.
_OTHERS: dict[str, type] = {
    "Fit": Fit,
    "IteratedFit": IteratedFit,
    "Posterior": Posterior,
    "KernelErrors": KernelErrors,
    "IndependentNormal": IndependentNormal,
    "CheckedGaps": CheckedGaps,
}


@functools.cache
def library_classes() -> dict[str, type]:
    """The classes that are stored field by field, under public names such as "models.LocalLevel"."""
    found = dict(_OTHERS)
    for space, module in _NAMESPACES.items():
        members = {f"{space}.{name}": getattr(module, name) for name in module.__all__}
        found |= {name: cls for name, cls in members.items() if isinstance(cls, type)}
    layers = {f"nn.{name}": cls for name, cls in vars(eqx.nn).items() if isinstance(cls, type)}
    return found | {name: cls for name, cls in layers.items() if issubclass(cls, eqx.Module)}


@functools.cache
def library_functions() -> dict[str, Callable[..., Any]]:
    """The activation functions that a network may hold."""
    found = {f"nn.{name}": each for name, each in vars(jax.nn).items() if callable(each) and name[0] != "_"}
    found |= {f"numpy.{name}": getattr(jnp, name) for name in _ELEMENTWISE}
    return found | {"identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default}


def is_from_tensorflow(cls: type) -> bool:
    return tfp.is_theirs(cls)


def library_name(cls: type) -> str | None:
    """The stored name of one of the library's classes, or of one of TensorFlow Probability's."""
    table = _tensorflow_classes() if is_from_tensorflow(cls) else library_classes()
    return next((name for name, known in table.items() if known is cls and name.endswith(cls.__name__)), None)


def library_class(name: str) -> Any:
    """The class with a stored name; None if there is none."""
    if name in library_classes() or not name.startswith(_TENSORFLOW):
        return library_classes().get(name)
    return _tensorflow_classes().get(name)


def arguments_of(family: type) -> list[str]:
    """The names of the values that make up a distribution."""
    if is_from_tensorflow(family):
        return list(tfp.Constructor(family).__signature__.parameters)
    return [field.name for field in dataclasses.fields(family)]


@functools.cache
def _tensorflow_classes() -> dict[str, type]:
    library = tfp.library()
    kinds = (library.distributions.Distribution, library.bijectors.Bijector)
    return {
        f"{space}.{name}": cls
        for space in _TENSORFLOW
        for name, cls in vars(getattr(library, space)).items()
        if isinstance(cls, type) and issubclass(cls, kinds) and f"{space}.{name}" not in library_classes()
    }
