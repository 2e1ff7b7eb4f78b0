"""Decides whether stored replications are what the study computes now, by computing some of them again."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxfilter.batching.resources import Resources
from jaxfilter.studies.design import Design
from jaxfilter.studies.records import MEASURES, Block, values_of
from jaxfilter.studies.replications import Runner
from jaxfilter.studies.series import Series, Simulator

_MOST_CELLS = 8
# A result that takes few values, as a test's verdict does, is often the same after an edit.
_MOST_IF_TIED = 32
# The other measures follow from these and from settings.
_COMPARED = ("truth", "estimate", "std_error")
# By precision, the relative error that rounding leaves in a direct result and in the end of a search.
_DIRECT, _SEARCHED = {"float64": 1e-7, "float32": 2e-5}, {"float64": 1e-3, "float32": 1e-2}
# Inputs are disturbed by these many units of rounding, and results may differ by a multiple of the effect.
_NUDGES, _MARGIN = (16, 32, 48, 64), 6.0


class Sample:
    """A few of one estimator's stored replications: one from each of several cells."""

    def __init__(self, blocks: Sequence[Block], fitted: bool) -> None:
        self._names = list(dict.fromkeys(str(name) for block in blocks for name in block.quantities))
        cell, replication, failure, doubted = (
            np.concatenate([getattr(block, field) for block in blocks])
            for field in ("cell", "replication", "failure", "doubted")
        )
        values, failed = np.concatenate([self._numbers(block) for block in blocks]), failure != ""
        order = np.lexsort((cell, replication, doubted, failed))
        rows = _telling(order, cell, values[:, :, 1], failed)
        self.cell, self.replication = cell[rows], replication[rows]
        self._failed, self._values = failed[rows], values[rows]
        self._allowed = _rounding(self._values, values[~failed], self._names, fitted)

    def again(self, runner: Runner) -> Block:
        """The same replications, from a compiled runner."""
        return runner(self.cell, self.replication, lambda *_: None)

    def difference(self, found: Block, disturbed: Sequence[Block] = ()) -> str | None:
        """How `found` differs from what is stored; None if by no more than rounding explains.

        Rounding is magnified without bound where it changes which particle survives, or in a chaotic model.
        The runs that were `disturbed` show by how much.
        """
        numbers, failed = self._numbers(found), found.failure != ""
        unsteady, moves = np.zeros(len(failed), bool), np.zeros(numbers.shape[1:])
        for other in disturbed:
            unsteady |= (other.failure != "") != failed
            gaps = _gaps(self._numbers(other), numbers)
            usable = np.isfinite(gaps) & ((other.failure == "") & ~failed)[:, None, None]
            moves = np.maximum(moves, np.max(gaps, axis=0, where=usable, initial=0.0))
        for row in np.flatnonzero((failed != self._failed) & ~unsteady):
            outcome = f"fails now ({found.failure[row]})" if failed[row] else "no longer fails"
            return f"replication {self.replication[row]} {outcome}"
        for name in found.quantities if not self._failed.all() else ():
            if name not in self._names:
                return f"it now measures {str(name)!r}"
        # Where a fit gave up is arbitrary, but the series that it was given is not.
        counts = ~(failed | self._failed)[:, None, None] | (np.array(_COMPARED) == "truth")
        counts = counts & ~((failed | self._failed)[:, None, None] & np.isnan(numbers + self._values))
        wrong = counts & (_gaps(numbers, self._values) > self._allowed + _MARGIN * moves)
        for row, column, measure in np.argwhere(wrong):
            then, now = (float(values[row, column, measure]) for values in (self._values, numbers))
            return (
                f"in replication {self.replication[row]} the {_COMPARED[measure]} of {self._names[column]} "
                f"was {then:.9g} and is now {now:.9g}"
            )
        return None

    def _numbers(self, block: Block) -> Float[np.ndarray, "n q measure"]:
        columns = np.array([values_of(block, name) for name in self._names])
        columns = columns.reshape(len(self._names), len(block.cell), len(MEASURES))
        return columns.transpose(1, 0, 2)[:, :, [MEASURES.index(name) for name in _COMPARED]]


def _telling(
    order: Int[np.ndarray, " n"],
    cell: Int[np.ndarray, " n"],
    estimates: Float[np.ndarray, "n q"],
    failed: Bool[np.ndarray, " n"],
) -> Int[np.ndarray, " k"]:
    """The first row in `order` of each of some cells; and if results repeat, several rows with each."""
    firsts = order[np.unique(cell[order], return_index=True)[1]]
    rows = firsts[np.linspace(0, len(firsts) - 1, min(len(firsts), _MOST_CELLS)).round().astype(int)]
    order = order[~failed[order]]
    for column in estimates[order].T:
        kinds, which = np.unique(column, return_inverse=True)
        if len(kinds) < len(order) and (column == np.round(column)).all():
            turns = np.empty(len(order), int)
            for kind in range(len(kinds)):
                turns[which == kind] = np.arange(np.sum(which == kind))
            return np.union1d(rows, order[np.argsort(turns, kind="stable")[:_MOST_IF_TIED]])
    return np.unique(rows)


def _rounding(values: np.ndarray, everything: np.ndarray, names: list[str], fitted: bool) -> np.ndarray:
    """How far each value may move on another machine. One near zero is judged by the size of its kind."""
    sizes, precision = np.abs(np.nan_to_num(everything, posinf=0, neginf=0)), jnp.result_type(float).name
    scale = np.abs(np.nan_to_num(values, posinf=0, neginf=0)) + (
        np.median(sizes, axis=0) if len(sizes) else 0
    )
    scale += np.nan_to_num(values[:, :, 2:], posinf=0)
    relative = np.full(values.shape[1:], _DIRECT[precision])
    if fitted:
        # The likelihood is flat at its maximum, so it stays sharp wherever the search stopped.
        relative[:, 1], relative[:, 2] = _SEARCHED[precision], 10 * _SEARCHED[precision]
        relative[np.array(names, str) == "log_likelihood"] = 10 * _DIRECT[precision]
    return relative * scale


def _gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        same = (one == other) | (np.isnan(one) & np.isnan(other))
        return np.where(same, 0.0, np.nan_to_num(np.abs(one - other), nan=np.inf, posinf=np.inf))


class _Nudged(Simulator):
    """Makes the same series but for some `units` of rounding, in them and in the models."""

    def __init__(self, design: Design, count: int, budget: Resources, units: int) -> None:
        self._factor = 1 - units * float(jnp.finfo(jnp.result_type(float)).eps)
        model, cells = design.model.replace(**self._nudge(design.model.params)), self._nudge(design.cells)
        super().__init__(design._replace(model=model, cells=cells), count, budget)

    def __call__(self, cell: Int[np.ndarray, " n"], replication: Int[np.ndarray, " n"]) -> Series:
        series = super().__call__(cell, replication)
        return series._replace(observations=self._nudge(series.observations))

    def _nudge(self, tree: PyTree) -> PyTree:
        def nudged(leaf: np.ndarray) -> np.ndarray:
            # Whole numbers may be counts.
            return np.where(leaf == np.round(leaf), leaf, leaf * self._factor).astype(leaf.dtype)

        return jax.tree.map(lambda leaf: nudged(np.asarray(leaf)), tree)


def nudged_simulators(design: Design, count: int, budget: Resources) -> list[Simulator]:
    """Simulators whose inputs differ from the design's as little as another machine's rounding would."""
    return [_Nudged(design, count, budget, units) for units in _NUDGES]
