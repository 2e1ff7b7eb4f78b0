"""Starting values for a switching regression: rough divisions of the times, and least squares within each."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

Series = Float[np.ndarray, " time"]
Path = Int[np.ndarray, " time"]

# The shares of the times that the lowest regime takes in the uneven divisions.
_FEW, _MANY = 0.15, 0.85
_LEAST_STAY, _MOST_STAY = 0.7, 0.98
_MOST_SLOPES = 3


class Design(NamedTuple):
    """Named blocks of regressors, of which some have coefficients that switch among so many `regimes`."""

    blocks: dict[str, Float[np.ndarray, "time n"]]
    switching: set[str]
    regimes: int

    @classmethod
    def of(cls, blocks: Mapping[str, Any], switching: set[str], count: int) -> Self:
        rows = {name: np.asarray(x, float).reshape(len(x), -1) for name, x in blocks.items()}
        return cls(rows, switching, count)

    def spread(self, path: Path) -> list[Float[np.ndarray, "time m"]]:
        """The blocks, with the columns of a switching one repeated for each regime and zero in the others."""
        inside = np.eye(self.regimes)[path][:, :, None]
        return [
            (inside * rows[:, None, :]).reshape(len(rows), -1) if name in self.switching else rows
            for name, rows in self.blocks.items()
        ]

    def suffices(self, y: Series) -> bool:
        """Whether there are more complete observations than coefficients."""
        rows = np.column_stack([y, *self.spread(np.zeros(len(y), int))])
        return bool(np.isfinite(rows).all(axis=1).sum() > max(rows.shape[1], self.regimes))

    def fitted(self, y: Series, path: Path) -> tuple[dict[str, np.ndarray], Series]:
        """The least squares coefficients of each block, and the errors."""
        if not (blocks := self.spread(path)):
            return {}, y
        columns = np.hstack(blocks)
        used = np.isfinite(y + columns.sum(axis=1))
        sizes = np.sqrt(np.sum(columns[used] ** 2, axis=0))
        scaled = columns[used] / (sizes := np.where(sizes > 0, sizes, 1.0))
        found = np.linalg.lstsq(scaled.T @ scaled, scaled.T @ y[used], rcond=None)[0] / sizes
        parts = np.split(found, np.cumsum([rows.shape[1] for rows in blocks])[:-1])
        return dict(zip(self.blocks, parts, strict=True)), y - columns @ found


def lagged(y: Series, count: int) -> Float[np.ndarray, "time count"]:
    """The last values before each time, the latest first; NaN before the first."""
    padded = np.concatenate([np.full(count, np.nan), y])
    return padded[count + np.arange(len(y))[:, None] - 1 - np.arange(count)]


def divisions(y: Series, design: Design, scale_switches: bool) -> Iterator[Path]:
    """Paths of the regimes, from local averages of whatever switches: the level, the spread or a slope."""
    errors, count = design._replace(switching=set()).fitted(y, np.zeros(len(y), int))[1], design.regimes
    level = y - np.nanmean(y) if "ar" in design.blocks else errors
    long, scores = max(len(y) // 10, 5), []
    if design.switching & {"intercept", "mean"}:
        near = _average(level, 3)
        scores += [(near, None), (near, _FEW), (near, _MANY)]
        scores += [(errors, _FEW), (errors, _MANY)] * ("ar" in design.blocks)
    if scale_switches:
        near = _average(np.abs(errors), 9)
        scores += [(near, None), (near, _MANY)]
    slopes = [
        column
        for name in sorted(design.switching - {"intercept", "mean"})
        for column in design.blocks[name].T
    ]
    for column in slopes[:_MOST_SLOPES]:
        scores += [(_average(errors * (column - np.nanmean(column)), min(long, 9)), None)]
    # Regimes that follow each other, once; and where maxima abound, also twice and four times.
    rounds = (1, 2, 4) if count > 2 or len(slopes) > 1 else (1,)
    scores += [(np.arange(len(y)) * times % len(y), None) for times in rounds]
    return (_split(*score, count) for score in scores)


def _average(values: Series, width: int) -> Series:
    sums, counts = (
        np.convolve(x, np.ones(width))[width // 2 :][: len(values)]
        for x in (np.nan_to_num(values), np.isfinite(values))
    )
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nanmean(values))


def _split(scores: Series, lowest: float | None, count: int) -> Path:
    """Regimes by rank of the scores: equally many, or with this share below the first cut of two regimes."""
    cuts = np.arange(1, count) / count
    if lowest is not None:
        cuts = cuts ** np.log2(1 / lowest) if lowest < 0.5 else 1 - (1 - cuts) ** np.log2(1 / (1 - lowest))
    ends = np.minimum(cuts * len(scores), len(scores) - 1).astype(int)
    path = np.empty(len(scores), int)
    path[np.argpartition(np.nan_to_num(scores), ends)] = np.repeat(
        np.arange(count), np.diff([0, *ends, len(path)])
    )
    return path


def moves(path: Path, allowed: Bool[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """A transition matrix like the path's, but well inside its range."""
    count, staying = len(allowed), np.eye(len(allowed), dtype=bool)
    tally = np.bincount(path[:-1] * count + path[1:], minlength=count**2).reshape(count, count) + 1.0
    stay = np.clip(np.diagonal(tally) / tally.sum(axis=1), _LEAST_STAY, _MOST_STAY)[:, None]
    leaving = np.where(staying, 0.0, tally)
    leaving /= np.maximum(leaving.sum(axis=1, keepdims=True), 1.0)
    matrix = np.where(staying, stay, (1 - stay) * leaving) * allowed
    return matrix / matrix.sum(axis=1, keepdims=True)


def scales(errors: Series, path: Path, count: int, switches: bool, spread: float) -> Any:
    """The deviation of the errors, in each regime if it `switches`. It is never zero."""
    seen = np.isfinite(errors)
    whole = max(np.mean(errors[seen] ** 2), (1e-6 * spread) ** 2) or 1.0
    if not switches:
        return np.sqrt(whole)
    squares, counts = (np.bincount(path[seen], x, count) for x in (errors[seen] ** 2, None))
    return np.sqrt((squares + 2 * whole) / (counts + 2))
