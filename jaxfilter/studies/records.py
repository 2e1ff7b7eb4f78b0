"""The results of a block of replications, and their bytes in a checkpoint or between processes."""

import io
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

MEASURES = ("truth", "estimate", "std_error", "squared_error", "covered")
Measures = dict[str, Float[np.ndarray, " n"]]


class Block(NamedTuple):
    """Some replications of one estimator."""

    estimator: int
    label: str
    cell: Int[np.ndarray, " n"]
    replication: Int[np.ndarray, " n"]
    failure: Shaped[np.ndarray, " n"]
    """The cause of each failure, or an empty string."""
    doubted: Bool[np.ndarray, " n"]
    """Whether the filter doubted its accuracy."""
    quantities: Shaped[np.ndarray, " q"]
    values: Float[np.ndarray, "n q measure"]
    """The `MEASURES` of each quantity; NaN where one does not apply."""


def measured(found: Mapping[str, Measures], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A block's `quantities` and `values`. The squared error follows from the truth unless it is given."""
    values = np.full((count, len(found), len(MEASURES)), np.nan)
    for column, measures in enumerate(found.values()):
        with np.errstate(all="ignore"):
            squared = np.square(measures["estimate"] - measures.get("truth", np.nan))
        for name, numbers in {"squared_error": squared, **measures}.items():
            values[:, column, MEASURES.index(name)] = numbers
    return np.array(list(found), str), values


def values_of(block: Block, quantity: str) -> Float[np.ndarray, "n measure"]:
    """The measures of one quantity; NaN if the block lacks it."""
    places = np.flatnonzero(block.quantities == quantity)
    return block.values[:, places[0]] if len(places) else np.full((len(block.cell), len(MEASURES)), np.nan)


def encode(block: Block, study: str) -> bytes:
    """A block as a NumPy archive, marked with the digest of its study."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, study=study, **block._asdict())
    return buffer.getvalue()


def decode(content: bytes) -> tuple[Block, str]:
    """A block and the digest of its study."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = [archive[name] for name in Block._fields[2:]]
        return Block(int(archive["estimator"]), str(archive["label"]), *arrays), str(archive["study"])
