"""From flags to a model and a filter."""

import dataclasses
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxfilter import filters
from jaxfilter.cli import catalogue
from jaxfilter.cli.catalogue import shell_name
from jaxfilter.cli.expressions import Call, read_call
from jaxfilter.cli.model_files import classes_in, split_file
from jaxfilter.cli.series import Data, is_numbered
from jaxfilter.core.context import example_context, reads_of, unit_of
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.parameters import require_names
from jaxfilter.core.structure import Structure, example_state
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.selection import able_filters
from jaxfilter.models.structural import Structural
from jaxfilter.storage.documents import read_document


class Origin(NamedTuple):
    """What --model and --load say."""

    call: Call | None
    own: dict[str, type]
    """The classes in the user's file."""
    saved: Model | None = None
    fit: Fit | None = None
    context: Mapping[str, Any] = {}


def read_origin(text: str | None, load: Path | None = None) -> Origin:
    call, own = (None, {}) if not text else _read_model(text)
    if load is None:
        return Origin(call, own)
    content, context = read_document(load, own.values())
    fit = content if isinstance(content, Fit) else None
    model = content.model if fit else content
    if not isinstance(model, Model):
        raise ValueError(f"--load takes a fit or a model, but {load} holds a {type(content).__name__}.")
    if call is not None and (call.args or call.kwargs or (call.cls is not type(model) and not own)):
        raise ValueError(
            f"{load} holds a whole {shell_name(type(model))} model, so leave out --model {text}."
        )
    return Origin(call, own, model, fit, context)


def _read_model(text: str) -> tuple[Call, dict[str, type]]:
    path, rest = split_file(text)
    if path is None:
        if text.lower().endswith(".json"):
            raise ValueError(f"A saved fit is given as --load {text}, not with --model.")
        return read_call("model", rest, catalogue.usable("models"), {}), {}
    own = classes_in(path)
    models = {name: cls for name, cls in own.items() if issubclass(cls, Model)}
    if not models:
        raise ValueError(f"{path} defines no subclass of jf.Model.")
    if not rest and len(models) > 1:
        raise ValueError(f"Name one of {', '.join(models)}, as in --model {path}:{next(iter(models))}.")
    return read_call("model", rest or next(iter(models)), models, own), own


def starts_from_data(cls: type) -> bool:
    return any("from_data" in vars(parent) for parent in cls.__mro__ if parent is not Model)


def arguments_of(function: Any) -> dict[str, inspect.Parameter]:
    """The arguments that can be given by name."""
    found = inspect.signature(function).parameters
    return {name: x for name, x in found.items() if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)}


def starting_settings(cls: Any) -> dict[str, inspect.Parameter]:
    """The settings that only the class's `from_data` takes."""
    found = arguments_of(cls.from_data) if starts_from_data(cls) else {}
    others = {"y", "inputs", *arguments_of(cls)}
    return {name: x for name, x in found.items() if x.kind == x.KEYWORD_ONLY and name not in others}


def named_arguments(call: Call) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of a call by name, and those that have no name."""
    starting = starting_settings(call.cls)
    own = {name: x for name, x in call.kwargs.items() if name not in starting}
    try:
        bound = inspect.signature(call.cls).bind_partial(*call.args, **own)
    except TypeError as error:
        takes = ", ".join([*arguments_of(call.cls), *starting]) or "no arguments"
        raise ValueError(f"Cannot build {shell_name(call.cls)}: {error}. It takes {takes}.") from None
    named = {name: x for name, x in bound.arguments.items() if name in arguments_of(call.cls)}
    unnamed = call.args if len(named) < len(bound.arguments) else ()
    return unnamed, named | {name: x for name, x in call.kwargs.items() if name in starting}


def build_model(origin: Origin, values: Mapping[str, Any], flag: str, data: Data | None = None) -> Model:
    """The model with `values`. Those not given come from the saved model, from `data`, or from defaults."""
    if origin.saved is not None:
        _require_optional(type(origin.saved), values)
        return _changed(origin.saved, values, flag)
    assert origin.call is not None
    cls, (unnamed, named) = origin.call.cls, named_arguments(origin.call)
    values = {**named, **values}
    _require_optional(cls, values)
    takes = arguments_of(cls)
    needed = [name for name, x in takes.items() if x.default is x.empty and name not in values]
    # A series too short to give starting values can still be filtered at values that are all given.
    if data is not None and starts_from_data(cls) and (needed or not values or len(data.y.dropna()) > 2):
        settings = {name: x for name, x in values.items() if name in arguments_of(cls.from_data)}
        y = data.y if cls is Structural else data.y.to_numpy()  # Its components may need the times.
        model = cls.from_data(y, *unnamed, inputs=data.inputs, **settings)
    elif needed:
        if stray := [name for name in values if name.partition(".")[0] not in takes]:
            catalogue.find("parameter", stray[0], dict.fromkeys(takes))
        example = " ".join(f"{flag.split()[0]} {name}=VALUE" for name in needed)
        raise ValueError(f"{shell_name(cls)} needs values: give {example}.")
    else:
        settings = {name: x for name, x in values.items() if name in takes}
        model = cls(*unnamed, **settings)
    return _changed(model, {name: x for name, x in values.items() if name not in settings}, flag)


def _require_optional(cls: type, values: Mapping[str, Any]) -> None:
    for field in dataclasses.fields(cls):
        if values.get(field.name, ...) is None and field.type in (float, jax.Array):
            raise ValueError(f"{field.name} of {shell_name(cls)} needs a value, and cannot be none.")


def _changed(model: Model, values: Mapping[str, Any], flag: str) -> Model:
    takes = arguments_of(type(model))
    # A setting, or a parameter that is being switched on or off, needs the constructor.
    settings = {n: x for n, x in values.items() if n in takes and (n not in model.params or x is None)}
    if settings:
        model = dataclasses.replace(model, **settings)
    rest = {name: x for name, x in values.items() if name not in settings}
    require_names(model, rest, flag)
    return model.replace(**rest)


def require_times(model: Model, data: Data) -> None:
    """Raise unless the file's times suit the model."""
    if unit_of(model) is None and data.absence is not None:
        raise data.absence
    if unit_of(model) and is_numbered(data.y.index):
        raise ValueError(
            f"{shell_name(type(model))} as given reads the time between rows, but the file has no dates. "
            "Name a column of times with --time."
        )


def require_inputs_used(model: Model, inputs: Any) -> None:
    """Raise if there are inputs and the model never looks at them."""
    if inputs is not None and not uses_inputs(model):
        raise ValueError(
            f"{shell_name(type(model))} as given does not use inputs. Leave out --input and --intercept, or "
            "choose a model with a regression, such as 'structural(level, regression(1), noise)'."
        )


def uses_inputs(model: Model) -> bool:
    """Whether the model fails when its inputs are something that nothing can be done with."""

    def run() -> None:
        for law_of in (transition_of, observation_of):
            law_of(model, example_state(model), example_context(reads_of(model), object()))

    try:
        jax.eval_shape(run)
    except Exception:
        return True
    return False


def _size_setting(cls: type) -> str | None:
    """The setting that --particles stands for."""
    return next((f.name for f in dataclasses.fields(cls) if f.name in ("num_particles", "num_draws")), None)


def build_filter(
    text: str | None, particles: int | None, structure: Structure, saved: Filter | None = None
) -> Filter | None:
    """The filter that the flags ask for; None leaves the choice to the library."""
    if text is not None:
        call = read_call("filter", text, catalogue.usable("filters"), {})
        method = call.cls(**named_arguments(call)[1])
    elif particles is None or (saved is not None and _size_setting(type(saved))):
        method = None if saved is not None and saved._provisional else saved
    else:
        able = [f for f in able_filters(structure) if f.recommended(structure)]
        method = next((f for f in able if _size_setting(type(f)) == "num_particles"), filters.Bootstrap())
    if particles is None:
        return method
    if (setting := _size_setting(type(method))) is None:
        raise ValueError(
            f"The {shell_name(type(method))} filter has no particles: leave out --particles or --filter."
        )
    return dataclasses.replace(method, **{setting: particles})
