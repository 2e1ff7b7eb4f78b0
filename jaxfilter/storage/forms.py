"""Classes that are stored by what they mean, because their fields are private and may change."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxfilter.core import chains, constraints
from jaxfilter.models import general_local_level
from jaxfilter.models.structural import Structural
from jaxfilter.storage import names, streams
from jaxfilter.storage.fields import UnknownName
from jaxfilter.streaming.state import Online


class Form(NamedTuple):
    """How the instances of a class become named values and back."""

    cls: type
    take_apart: Callable[[Any], dict[str, Any]]
    put_together: Callable[..., Any]


_CLOSED = {(False, False): "neither", (True, False): "left", (False, True): "right", (True, True): "both"}


def _interval_parts(interval: constraints.Interval) -> dict[str, Any]:
    closed = _CLOSED[interval.includes_low, interval.includes_high]
    return {"low": interval.low, "high": interval.high, "closed": closed}


def _structural_parts(model: Structural) -> dict[str, Any]:
    return {"components": tuple(model._parts().values()), "volatility": model.volatility}


def _structural(components: tuple[Any, ...], volatility: Any = None) -> Structural:
    return Structural(*components, volatility=volatility)


def _errors_parts(errors: Any) -> dict[str, Any]:
    return {
        "family": errors.family,
        "parameters": {name: x if x.ndim else float(x) for name, x in errors.params.items()},
        "constraints": dict(errors.declared),
        "constants": errors.constants,
        "settings": dict(errors.settings),
    }


def _errors(family: type, parameters: Any, constraints: Any, constants: Any, settings: Any) -> Any:
    # The names become those of a class's fields, so nothing but the family's own arguments may pass.
    arguments = names.arguments_of(family)
    if unknown := [
        name for name in (*constraints, *parameters, *constants, *settings) if name not in arguments
    ]:
        raise UnknownName(f"its {family.__name__} has an argument {unknown[0]!r} that this one lacks")
    declared, chosen = tuple(constraints.items()), tuple(settings.items())
    return general_local_level._errors(family, declared, chosen, constants, parameters)


FORMS = {
    "interval": Form(constraints.Interval, _interval_parts, constraints.interval),
    "covariance": Form(constraints.Covariance, lambda _: {}, lambda: constraints.covariance),
    "simplex": Form(constraints.Simplex, lambda _: {}, lambda: constraints.simplex),
    "transition_matrix": Form(chains.TransitionMatrix, lambda _: {}, lambda: chains.transition_matrix),
    "models.Structural": Form(Structural, _structural_parts, _structural),
    "Errors": Form(general_local_level._Errors, _errors_parts, _errors),
    "Online": Form(Online, streams.take_apart, streams.put_together),
}


def form_name(thing: Any) -> str | None:
    """The name of the form in which `thing` is stored; None if it is stored field by field."""
    if isinstance(thing, general_local_level._Errors):
        return "Errors"
    return next((name for name, form in FORMS.items() if type(thing) is form.cls), None)
