"""Models and filters by their command-line names."""

import dataclasses
import difflib
import re
from collections.abc import Iterable
from typing import Any

from jaxfilter import filters, models
from jaxfilter.core.interface import Filter
from jaxfilter.core.model import Model
from jaxfilter.core.structure import Structure
from jaxfilter.filters.selection import able_filters


def shell_name(cls: type) -> str:
    """`StochasticVolatility` is stochastic-volatility."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()


def _find(kind: str, name: str, classes: Iterable[type]) -> Any:
    known = {shell_name(cls): cls for cls in classes}
    for candidate, cls in known.items():
        if re.sub("[-_ ]", "", name.lower()) == candidate.replace("-", ""):
            return cls
    close = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(sorted(known))}.")


def model_class(name: str) -> type[Model]:
    """The catalogue model `name`, among those that take their starting values from the data."""
    everything = (getattr(models, public) for public in models.__all__)
    classes = [cls for cls in everything if isinstance(cls, type) and issubclass(cls, Model)]
    return _find(
        "model",
        name,
        [c for c in classes if any("from_data" in vars(b) for b in c.__mro__ if b is not Model)],
    )


def _size_setting(cls: type) -> str | None:
    """The setting that --particles stands for."""
    return next((f.name for f in dataclasses.fields(cls) if f.name in ("num_particles", "num_draws")), None)


def build_filter(name: str | None, particles: int | None, structure: Structure) -> Filter | None:
    """The filter that the flags ask for; None leaves the choice to the library."""
    if name is not None:
        cls = _find("filter", name, (getattr(filters, public) for public in filters.__all__))
    elif particles is not None:
        able = [type(f) for f in able_filters(structure) if f.recommended(structure)]
        cls = next((c for c in able if _size_setting(c) == "num_particles"), filters.Bootstrap)
    else:
        return None
    if particles is None:
        return cls()
    if (setting := _size_setting(cls)) is None:
        raise ValueError(f"The {shell_name(cls)} filter has no particles: leave out --particles or --filter.")
    return cls(**{setting: particles})
