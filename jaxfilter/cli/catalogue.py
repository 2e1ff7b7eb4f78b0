"""Models, their parts and filters by their command-line names."""

import difflib
import inspect
import re
from collections.abc import Mapping
from typing import Any

import jaxfilter

PART_SPACES = ("components", "errors")


def shell_name(cls: type) -> str:
    """`StochasticVolatility` is stochastic-volatility."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()


def fold(name: str) -> str:
    """A name without the case, hyphens and underscores that people vary."""
    return re.sub("[-_ ]", "", name.lower())


def usable(*spaces: str) -> dict[str, type]:
    """The classes of public namespaces that can be built, by command-line name."""
    modules = [getattr(jaxfilter, space) for space in spaces]
    members = [getattr(module, name) for module in modules for name in module.__all__]
    return {shell_name(cls): cls for cls in members if isinstance(cls, type) and not inspect.isabstract(cls)}


def find(kind: str, name: str, known: Mapping[str, Any]) -> Any:
    """The entry that `name` stands for."""
    for candidate, entry in known.items():
        if fold(name) == fold(candidate):
            return entry
    close = difflib.get_close_matches(name.lower().replace("_", "-"), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(sorted(known))}.")
