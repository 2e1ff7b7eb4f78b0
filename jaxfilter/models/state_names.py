"""What the elements of a state are called, and which of them mean the same in two models."""

import dataclasses
from collections.abc import Hashable

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model, state_layout
from jaxfilter.core.named_states import labels_in
from jaxfilter.models.components.base import Component
from jaxfilter.models.structural import Structural


def state_meanings(model: Model) -> dict[str, Hashable]:
    """Each element's label, in order, with a key that is equal in any model where it means the same.

    It is empty if the state has no names.
    """
    if not isinstance(model, Structural):
        return {label: label for label in labels_in(state_layout(model))}
    found: dict[str, Hashable] = {}
    for name, part in model._blocks().items():
        settings = tuple(getattr(part, f.name) for f in dataclasses.fields(part) if f.metadata.get("static"))
        for index, label in enumerate(_labels(name, part._size)):
            is_value = index == 0 and (type(part)._loadings is Component._loadings or name == "slope")
            found[label] = name if is_value else (part._input_name or name, type(part), settings, index)
    owners = model._owners()
    for owner in dict.fromkeys(owners):
        found |= {x: x for x in _labels(f"{owner}.volatility".lstrip("."), owners.count(owner))}
    return found


def state_labels(model: Model) -> tuple[str, ...]:
    """A name for each element of the state, such as `level` or `seasonal[2]`; none if it has no names."""
    return tuple(state_meanings(model))


def _labels(name: str, size: int) -> list[str]:
    return element_labels(name, (size,) if size > 1 else ())
