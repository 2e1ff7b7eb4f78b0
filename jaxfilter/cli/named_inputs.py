"""The columns that a structural model asks for by name, such as an exposure."""

import shlex
from typing import Any, TypeVar

import numpy as np

from jaxfilter.cli.building import Origin
from jaxfilter.cli.catalogue import fold
from jaxfilter.cli.series import Data, Design
from jaxfilter.models.components import Regression
from jaxfilter.models.components.base import Component
from jaxfilter.models.structural import Structural

Rows = TypeVar("Rows", Data, Design)


def with_named_inputs(rows: Rows, origin: Origin, *, spare: bool = False) -> Rows:
    """The data with an entry of the inputs for each name in the model, and one for all other columns.

    Columns that the model has no use for are a mistake, unless they may be `spare`.
    """
    parts = _components(origin)
    places = {part._input_name: _place(part._input_name, rows) for part in parts if part._input_name}
    if not places or isinstance(rows.inputs, dict):
        return rows
    rest = [place for place in range(len(rows.input_names)) if place not in places.values()]
    entries: dict[str, Any] = dict(places)
    if any(isinstance(part, Regression) and part.name is None for part in parts):
        if not rest:
            raise ValueError(f"The regression needs an --input of its own, beside {', '.join(places)}.")
        entries[f"all but {', '.join(places)}"] = rest
    elif rest and not spare:
        raise ValueError(
            f"The model uses only the input {', '.join(places)}. Leave out the others, or add "
            f"regression({len(rest)}) to it."
        )
    tables = {field: getattr(rows, field, None) for field in ("inputs", "future_inputs")}
    return rows._replace(
        **{
            field: {name: np.reshape(table, (len(table), -1))[:, place] for name, place in entries.items()}
            for field, table in tables.items()
            if table is not None
        }  # type: ignore[arg-type]
    )


def _components(origin: Origin) -> list[Component]:
    if origin.saved is not None:
        return list(origin.saved._parts().values()) if isinstance(origin.saved, Structural) else []
    return [part for part in (origin.call.args if origin.call else ()) if isinstance(part, Component)]


def _place(name: str, rows: Data | Design) -> int:
    """The position of a column. A bare word in a flag does not keep its hyphens and underscores."""
    for same in (str, fold):
        found = [place for place, own in enumerate(rows.input_names) if own and same(own) == same(name)]
        if len({rows.input_names[place] for place in found}) == 1:
            return found[0]
    raise ValueError(f"The model takes the column {name} by name, so add --input {shlex.quote(name)}.")
