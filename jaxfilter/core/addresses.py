"""How a name picks parameters: one, all of a subtree as "net.layers.0" does, or elements as "q[1]" does."""

import re
from collections.abc import Mapping

import numpy as np


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A label for each element of a parameter."""
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def element_of(label: str) -> tuple[str, tuple[int, ...]]:
    """The parameter and the index in such a label. A whole parameter has an empty index."""
    found = re.fullmatch(r"(.*)\[([\d,]+)\]", label)
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (label, ())


def covered(shapes: Mapping[str, tuple[int, ...]], address: str) -> list[str]:
    """The names of whole parameters, or the labels of elements, that `address` picks; empty if none."""
    if address in shapes:
        return [address]
    steps = [step.strip() for step in re.findall(r"[^.\[\],'\"]+", str(address))]
    path = ".".join(steps)
    if below := [name for name in shapes if name == path or name.startswith(f"{path}.")]:
        return below
    for cut in range(len(steps) - 1, 0, -1):
        name, index = ".".join(steps[:cut]), steps[cut:]
        if name in shapes and all(re.fullmatch(r"-?\d+", step) for step in index):
            labels = np.array(element_labels(name, shapes[name])).reshape(shapes[name])
            try:
                return np.ravel(labels[tuple(map(int, index))]).tolist()
            except IndexError:
                raise ValueError(f"There is no {address}: {name} has shape {shapes[name]}.") from None
    return []
