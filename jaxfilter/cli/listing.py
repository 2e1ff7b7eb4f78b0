"""The command `models`."""

import dataclasses
import inspect
import textwrap

from jaxfilter.cli import building, catalogue
from jaxfilter.core.constraints import Constraint

_WIDTH = 110
# What a model needs beyond one column of numbers, where its code cannot say.
_NEEDS = {
    "bearings-only": "angles in radians",
    "factor-volatility": "several series of mean zero: --column for each, and --demean",
    "latent-mean-rate": "the value before: --lags 1",
    "markov-autoregression": "its settings, as in 'markov-autoregression(order=4)'",
    "markov-regression": "any --input, and settings as in 'markov-regression(switching_variance=true)'",
    "poisson-counts": "counts; it may take --input",
    "quantile-autoregression": "earlier values: --lags K",
    "realised-volatility": "log realised variance: --log",
    "stable-regression": "regressors: --input C, and perhaps --intercept",
    "stochastic-duration": "positive values",
    "stochastic-growth": "output and investment: --column twice",
    **{
        f"{kind}-volatility": "a series of mean zero: --demean"
        for kind in ("stochastic", "leverage", "student")
    },
    "structural": "its parts, as in 'structural(level, seasonal(12), noise)' or 'structural(level, poisson)'",
}


def everything() -> str:
    """Every model with what it needs, and the names of the parts and the filters."""
    models = catalogue.usable("models")
    margin = max(map(len, models)) + 4
    lines = ["Models, for --model:", ""]
    for name, cls in models.items():
        about = " ".join(_description(cls).split("\n\n")[0].split())
        lines.append(_wrap(f"  {name}", about, margin))
        lines += [_wrap("", f"Needs {needs}.", margin)] if (needs := _needs(name, cls)) else []
    lines += ["", _wrap("  file.py:Class", "A subclass of jf.Model in a file of your own.", margin), ""]
    for title, space in (("Components:", "components"), ("Error laws:", "errors"), ("Filters:", "filters")):
        lines += [_wrap(title, ", ".join(sorted(catalogue.usable(space))), 13)]
    return "\n".join([*lines, "", "`jaxfilter models NAME` describes any of these."])


def details(name: str) -> str:
    """The description of a model, a part or a filter, with its parameters and settings."""
    spaces = (*catalogue.PART_SPACES, "filters", "models")
    name = catalogue.shell_name(catalogue.find("name", name, catalogue.usable(*spaces)))
    # A component and an error law may share a name.
    return "\n\n".join(_details(table[name]) for table in map(catalogue.usable, spaces) if name in table)


def _details(cls: type) -> str:
    name, fields = catalogue.shell_name(cls), {field.name: field for field in dataclasses.fields(cls)}
    lines = [name, "", _description(cls), ""]
    arguments = {label: x for label, x in building.arguments_of(cls).items() if not label.startswith("_")}
    arguments |= building.starting_settings(cls)
    margin = max(map(len, arguments), default=0) + 4
    for label, argument in arguments.items():
        declared = fields[label].metadata.values() if label in fields else ()
        constraint = next((value for value in declared if isinstance(value, Constraint)), None)
        role = "setting" if constraint is None else f"parameter, {constraint}"
        default = (
            ""
            if argument.default is argument.empty or "factory" in repr(argument.default)
            else f"; default {' '.join(repr(argument.default).split())}"
        )
        lines.append(_wrap(f"  {label}", role + default, margin))
    if name in catalogue.usable("models"):
        start = "the data" if building.starts_from_data(cls) else "--start, or else the defaults"
        needs = _needs(name, cls)
        lines += ["", f"Starting values come from {start}." + (f" It needs {needs}." if needs else "")]
    return "\n".join(lines).rstrip()


def _description(cls: type) -> str:
    """The docstring, without its example in Python."""
    return (inspect.getdoc(cls) or "").partition("\n\nExample:")[0].replace("`", "")


def _needs(name: str, cls: type) -> str:
    function = cls.from_data if building.starts_from_data(cls) else cls  # type: ignore[attr-defined]
    required = [n for n, x in building.arguments_of(function).items() if x.default is x.empty and n != "y"]
    values = [f"--start or --fix for each of {', '.join(required)}"] * bool(required)
    return "; ".join([_NEEDS[name], *values] if name in _NEEDS else values)


def _wrap(label: str, text: str, margin: int) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label.ljust(margin),
        subsequent_indent=" " * margin,
        break_on_hyphens=False,
    )
