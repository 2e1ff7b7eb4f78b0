"""Values and calls written in a flag, such as `structural(level, seasonal(12), noise)`.

They are parsed, never run: a name picks a class from the catalogue or from the user's model file.
"""

import ast
import inspect
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jaxfilter
from jaxfilter.cli import catalogue
from jaxfilter.cli.catalogue import fold
from jaxfilter.models.components.family import Family
from jaxfilter.models.structural import Structural

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf}
_CONSTRAINTS = ("real", "positive", "non_negative", "interval")
_HYPHEN_IN_NAME = re.compile(r"""("[^"]*"|'[^']*')|(?<=[A-Za-z])-(?=[A-Za-z])""")


class Call(NamedTuple):
    """A class and the arguments written after it."""

    cls: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def read_call(kind: str, text: str, known: Mapping[str, type], own: Mapping[str, type]) -> Call:
    """One of the `known` classes, with any arguments. `own` holds the user's classes."""
    if "(" not in text:
        return Call(catalogue.find(kind, text, known), (), {})
    match _parse(text):
        case ast.Call(func=ast.Name(name)) as node:
            cls = catalogue.find(kind, name, known)
            return Call(cls, *_arguments(node, own, issubclass(cls, Structural)))
    raise ValueError(f"Cannot read {text!r} as a {kind}. Write a name, and any arguments in parentheses.")


def read_assignments(
    flag: str, texts: Iterable[str], own: Mapping[str, type], bare: bool = False
) -> dict[str, Any]:
    """The values by name in flags such as `phi=0.9`. If `bare` names are allowed, their value is `...`."""
    found: dict[str, Any] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        name = name.replace("-", "_")
        if not name or (not value and (equals or not bare)):
            raise ValueError(f"{flag} takes NAME=VALUE, such as phi=0.9, not {text!r}.")
        if name in found:
            raise ValueError(f"{flag} names {name} twice.")
        found[name] = _value(_parse(value), own) if value else ...
    return found


def _parse(text: str) -> ast.expr:
    try:
        return ast.parse(_HYPHEN_IN_NAME.sub(lambda found: found[1] or "_", text.strip()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"Cannot read {text!r}. Check its parentheses, commas and quotes.") from None


def _arguments(
    node: ast.Call, own: Mapping[str, type], components: bool = False
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The values in a call. Among `components`, a name such as student-t stands for an observation family."""
    args = tuple((_family(x, own) if components else None) or _value(x, own) for x in node.args)
    for written, value in zip(node.args, args, strict=True):
        if isinstance(written, ast.Name) and isinstance(value, str):  # Words are settings, which go by name.
            catalogue.find("part", value, catalogue.usable(*catalogue.PART_SPACES))
    return args, {str(k.arg): _value(k.value, own) for k in node.keywords}


def _family(node: ast.expr, own: Mapping[str, type]) -> Family | None:
    """The observation family that is written here, if any. Every word in its parentheses names a column."""
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name) or fold(call.func.id) in map(fold, own):
        return None
    tables = catalogue.usable("components").items()
    found = [cls for label, cls in tables if issubclass(cls, Family) and fold(label) == fold(call.func.id)]

    def read(x: ast.expr, keyword: str | None = None) -> Any:
        return x.id if isinstance(x, ast.Name) and keyword != "volatility" else _value(x, own)

    if not found:
        return None
    kwargs = {str(k.arg): read(k.value, k.arg) for k in call.keywords}
    return _build(call.func.id, found, tuple(map(read, call.args)), kwargs)


def _value(node: ast.expr | None, own: Mapping[str, type]) -> Any:
    match node:
        case ast.Constant(int() | float() | str() | None as value):
            return value
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, x) if isinstance(
            number := _value(x, own), int | float
        ):
            return -number if isinstance(sign, ast.USub) else number
        case ast.List(items) | ast.Tuple(items):
            return [_value(item, own) for item in items]
        case ast.Dict(labels, items):
            return {str(_value(a, own)): _value(b, own) for a, b in zip(labels, items, strict=True)}
        case ast.Name(name) if name.lower() in _WORDS:
            return _WORDS[name.lower()]
        case ast.Name(name) if name in _CONSTRAINTS[:-1]:
            return getattr(jaxfilter, name)
        case ast.Name(name):
            candidates = _parts(name, own)
            return _build(name, candidates, (), {}) if candidates else name.replace("_", "-")
        case ast.Call(func=ast.Name(name)):
            return _build(name, [*_parts(name, own), *_distributions(name)], *_arguments(node, own))
    shown = "**" if node is None else ast.unparse(node)
    raise ValueError(
        f"Cannot read {shown!r}. A value is a number, a list, a word, or a part such as seasonal(12)."
    )


def _parts(name: str, own: Mapping[str, type]) -> list[Any]:
    tables = (
        own,
        *map(catalogue.usable, (*catalogue.PART_SPACES, "models")),
        {"interval": jaxfilter.interval},
    )
    found = [cls for table in tables for label, cls in table.items() if fold(label) == fold(name)]
    return [cls for cls in found if not (isinstance(cls, type) and issubclass(cls, Family))]


def _distributions(name: str) -> list[Any]:
    space = jaxfilter.distributions
    return [getattr(space, label) for label in dir(space) if fold(label) == fold(name)]


def _build(name: str, candidates: list[Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """An instance of the first class that takes these arguments: error laws and distributions share names."""
    if not candidates:
        catalogue.find("part", name, catalogue.usable(*catalogue.PART_SPACES))
    complaints = []
    for cls in candidates:
        try:
            inspect.signature(cls).bind(*args, **kwargs)
        except TypeError as error:
            complaints.append(f"{error}. It takes ({', '.join(inspect.signature(cls).parameters)})")
        else:
            return cls(*args, **kwargs)
    raise ValueError(f"Cannot build {name.replace('_', '-')}: {complaints[0]}.")
