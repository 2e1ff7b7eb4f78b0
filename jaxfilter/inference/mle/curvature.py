"""The shape of the likelihood around a point, by finite differences on the scale of the standard errors.

A simulated likelihood has kinks everywhere, so its automatic Hessian says nothing about its curvature.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxfilter.inference.mle.long_run import long_run_covariance
from jaxfilter.inference.mle.objective import Objective, Point

# A direction is flat when its information is this small a share of that of the parameters taken singly.
_FLAT_SHARE, _ROUGH_FLAT_SHARE = 1e-7, 1e-4
_SCARCE_FLAT_SHARE = 1e-6
# With fewer times than this for each parameter, the scores say little about correlations.
_TIMES_NEEDED = 4
# Differences of the gradient are trusted while they contradict the values, or each other, by less than this.
_CONTRADICTION = 0.3
# The step of a difference where the likelihood is smooth, in standard errors. It gives six digits.
_FINE_STEP = 0.003


class Curvature(NamedTuple):
    """Information matrices in the coordinates w of `vector + basis @ w`, without the flat directions."""

    basis: Float[np.ndarray, "k m"]
    observed: Float[np.ndarray, "m m"]
    outer: Float[np.ndarray, "m m"]
    flat: Bool[np.ndarray, " k"]
    """The coordinates that take part in a flat direction."""
    scores: Float[np.ndarray, "time m"] | None = None
    """Those of each time, for their serial correlation."""

    @property
    def is_maximum(self) -> bool:
        return bool(np.all(np.linalg.eigvalsh(self.observed) > 0))

    @property
    def outer_is_singular(self) -> bool:
        """Whether there are fewer scores than directions, as with many series and few times."""
        return bool(self.outer.size and np.linalg.matrix_rank(self.outer, hermitian=True) < len(self.outer))

    def whitened(self) -> Float[np.ndarray, "k m"]:
        """Directions one standard error long. Upward curvature counts by its size."""
        values, vectors = np.linalg.eigh(self.observed)
        return self.basis @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))

    def covariance(self, kind: str) -> Float[np.ndarray, "k k"]:
        """The covariance of the unconstrained estimate: observed, outer-product or sandwich."""
        if kind == "outer-product" and self.outer_is_singular:
            return np.full((len(self.basis),) * 2, np.nan)
        inverse = np.linalg.pinv(self.outer if kind == "outer-product" else self.observed, hermitian=True)
        return (
            self.basis
            @ (inverse @ self._spread() @ inverse if kind == "sandwich" else inverse)
            @ self.basis.T
        )

    def _spread(self) -> Float[np.ndarray, "m m"]:
        """The covariance of the total score: `outer`, and the products of the scores of different times."""
        if self.scores is None or not self.outer.size:
            return self.outer
        serial = long_run_covariance(self.scores) - self.scores.T @ self.scores
        values, vectors = np.linalg.eigh(self.outer + serial)
        return vectors * np.maximum(values, 0.0) @ vectors.T


def _scores_are_scarce(objective: Objective) -> bool:
    """Whether a panel has so few times that their scores, one for all series, miss much information."""
    y = objective.problem.y
    if y.ndim == 1 or y.shape[1] == 1:
        return False
    return bool(np.isfinite(np.asarray(y)).any(axis=1).sum() < _TIMES_NEEDED * objective.space.size)


def _slope(objective: Objective, point: Point, index: int) -> tuple[Float[np.ndarray, " time"], float]:
    """The slope of each increment in one coordinate, and the step that moved them by a moderate amount."""
    bounded = objective.space.bounded[index]
    step = 0.05 if bounded else 0.05 * abs(point.vector[index]) or 0.05
    slope = np.zeros_like(point.increments)
    for attempt in range(8):
        moved = objective(point.vector + step * (np.arange(len(point.vector)) == index))
        if not np.isfinite(moved.value):
            step *= -0.1
            continue
        slope = (moved.increments - point.increments) / step
        change = float(np.linalg.norm(slope * step))
        if change <= 2 and (change >= 0.02 or bounded or attempt == 7):
            break
        step *= float(np.clip(0.3 / max(change, 1e-300), 1e-4, 1e3))
    return slope, abs(step)


def conditional_scales(
    objective: Objective, point: Point, active: Bool[np.ndarray, " k"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each active coordinate's rough standard error given the others, and the correlations of the scores."""
    found = [_slope(objective, point, int(index)) for index in np.flatnonzero(active)]
    slopes = np.array([slope for slope, _ in found]).reshape(len(found), len(point.increments))
    information = slopes @ slopes.T + objective.penalty_information(point.vector)[np.ix_(active, active)]
    if _scores_are_scarce(objective):
        information = np.diag(np.diag(information))
    return standardise(information, objective.space.bounded[active], [100 * step for _, step in found])


def standardise(
    information: Float[np.ndarray, "m m"], bounded: Bool[np.ndarray, " m"], reach: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Split information into scales and correlations. No scale exceeds `reach`, or 1 if it is `bounded`."""
    # Transformed coordinates have no units, and one is as far as a rough guess should reach in them.
    information = information + np.diag(np.where(bounded, 1.0, reach) ** -2.0)
    scales = 1 / np.sqrt(np.diag(information))
    return scales, information * np.outer(scales, scales)


def basis_from(
    scales: Float[np.ndarray, " m"], correlations: Float[np.ndarray, "m m"], active: Bool[np.ndarray, " k"]
) -> Float[np.ndarray, "k m"]:
    """Directions roughly one standard error long, from the results of `conditional_scales`."""
    values, vectors = np.linalg.eigh(correlations)
    return np.eye(len(active))[:, active] @ (scales[:, None] * vectors / np.sqrt(np.maximum(values, 1e-3)))


def rough_basis(
    objective: Objective, point: Point, active: Bool[np.ndarray, " k"]
) -> Float[np.ndarray, "k m"]:
    """Directions roughly one standard error long, from the outer product of the scores."""
    return basis_from(*conditional_scales(objective, point, active), active)


def _differences(objective: Objective, point: Point, basis: Float[np.ndarray, "k m"]) -> Curvature:
    """The curvature along the columns of `basis`, of which none is yet known to be flat."""
    bends, slopes, drops = [], [], []
    for direction in basis.T:
        step = 1.0 if objective.kinked else 0.5 if objective.rough else _FINE_STEP
        for _ in range(6):
            up, down = objective(point.vector + step * direction), objective(point.vector - step * direction)
            if np.isfinite(up.value + down.value):
                bends.append((down.gradient - up.gradient) @ basis / (2 * step))
                drops.append((2 * point.value - up.value - down.value) / step**2)
                slopes.append((up.increments - down.increments) / (2 * step))
                break
            step /= 4
        else:
            bends.append(np.zeros(basis.shape[1]))
            drops.append(0.0)
            slopes.append(np.zeros_like(point.increments))
    observed = np.reshape(bends, (basis.shape[1],) * 2)
    scores = np.reshape(slopes, (basis.shape[1], len(point.increments)))
    contradictions = np.abs(observed - observed.T) / 2 + np.abs(np.diag(drops - np.diag(observed)))
    sizes = np.sqrt(np.maximum(np.abs(drops), 1.0))
    contradicted = np.any(contradictions > _CONTRADICTION * np.outer(sizes, sizes))
    if contradicted and not objective.rough:
        objective.kinked = True
        return _differences(objective, point, basis)
    if contradicted and objective.problem.method.random:
        from_values = _second_differences(objective, point, basis)
        observed = from_values if np.isfinite(from_values).all() else observed
    outer = scores @ scores.T + basis.T @ objective.penalty_information(point.vector) @ basis
    return Curvature(basis, (observed + observed.T) / 2, outer, np.zeros(len(basis), bool), scores.T)


def _second_differences(objective: Objective, point: Point, basis: Float[np.ndarray, "k m"]) -> np.ndarray:
    """The observed information from values alone. Under heavy tails they are far steadier than gradients."""

    def drop(direction: Float[np.ndarray, " k"]) -> float:
        return 2 * point.value - sum(objective(point.vector + sign * direction).value for sign in (1, -1))

    observed = np.diag([drop(direction) for direction in basis.T])
    if not np.isfinite(observed).all():  # a step left the region where the model is defined
        return observed
    for i, j in itertools.combinations(range(len(observed)), 2):
        both = drop((basis[:, i] + basis[:, j]) / np.sqrt(2))
        observed[i, j] = observed[j, i] = both - (observed[i, i] + observed[j, j]) / 2
    return observed


def measure(
    objective: Objective, point: Point, basis: Float[np.ndarray, "k m"], active: Bool[np.ndarray, " k"]
) -> Curvature:
    """The curvature in the active coordinates, starting from a rough `basis` for them."""
    curvature = without_flat(objective, _differences(objective, point, basis), active)
    sizes = np.linalg.eigvalsh(curvature.observed)
    if objective.rough and sizes.size and sizes.min() > 0 and not 0.25 < sizes.min() <= sizes.max() < 4:
        # The rough basis was off, so the differences were not half a standard error wide.
        return _differences(objective, point, curvature.whitened())._replace(flat=curvature.flat)
    return curvature


def without_flat(objective: Objective, whole: Curvature, active: Bool[np.ndarray, " k"]) -> Curvature:
    """Set aside the directions in which no observation's density changes."""
    basis, observed, outer, _, scores = whole
    to_basis = np.linalg.inv(basis[active])
    information, least = outer, _FLAT_SHARE
    if _scores_are_scarce(objective):
        sizes, vectors = np.linalg.eigh(observed)
        information, least = (outer + vectors * np.abs(sizes) @ vectors.T) / 2, _SCARCE_FLAT_SHARE
    information = to_basis.T @ information @ to_basis
    # A coordinate with no effect at all has only rounding here; its rough scale keeps that small.
    scales = np.minimum(
        1 / np.sqrt(np.maximum(np.diag(information), 1e-300)), np.linalg.norm(basis[active], axis=1)
    )
    shares, directions = np.linalg.eigh(information * np.outer(scales, scales))
    level = shares < (_ROUGH_FLAT_SHARE if objective.rough else least)
    flat = np.zeros(len(active), bool)
    flat[active] = np.linalg.norm(directions[:, level], axis=1) > 0.02
    if not level.any():
        return whole
    kept = to_basis @ (scales[:, None] * directions[:, ~level] / np.sqrt(shares[~level]))
    return Curvature(basis @ kept, kept.T @ observed @ kept, kept.T @ outer @ kept, flat, scores @ kept)
