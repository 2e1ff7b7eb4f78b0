"""Spares most runs of a dear filter by interpolating the log-likelihood between the draws so far.

A random share of the interpolated draws is run all the same, and their weights are corrected so that every
weight stays unbiased, as in the multifidelity sampler of Prescott and Baker (2020). A poor interpolation thus
shows as uneven weights.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import solve_triangular

from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import Status
from jaxfilter.inference.bayes.proposals import Points
from jaxfilter.inference.bayes.target import Target, Values, doubted
from jaxfilter.numerics.stacks import at

# The shares of the draws that the region of the interpolation is tried with.
_REGIONS = (0.995, 0.98, 0.95, 0.85, 0.7)
_POINTS_A_TERM, _MOST_TERMS, _MOST_DEGREE, _MOST_POINTS = 4, 500, 10, 4000
_LEAST_AUDIT, _LEAST_SAVING = 0.05, 0.3


class Polynomial(NamedTuple):
    """A polynomial for the log-likelihood within the unit ball of `root` about `centre`."""

    centre: Float[np.ndarray, " k"]
    root: Float[np.ndarray, "k k"]
    powers: np.ndarray
    coefficients: np.ndarray
    audit: float
    """The share of the draws in the ball that must be run."""

    def covers(self, points: Points) -> Bool[np.ndarray, " n"]:
        return np.linalg.norm(self._scaled(points), axis=1) <= 1

    def basis(self, points: Points) -> Float[np.ndarray, "n terms"]:
        tables = chebvander(self._scaled(points).T, self.powers.max())
        return functools.reduce(
            np.multiply, (t[:, own] for t, own in zip(tables, self.powers.T, strict=True))
        )

    def _scaled(self, points: Points) -> Points:
        return solve_triangular(self.root, (points - self.centre).T, lower=True).T


class Interpolator:
    """Stands for a target in an importance sampler, and learns from the draws that it has to run."""

    def __init__(self, target: Target, random: np.random.Generator) -> None:
        self._target, self._random = target, random
        self._runs: list[tuple[Points, Values]] = []

    def __call__(
        self, points: Points, log_proposal: Float[np.ndarray, " n"], tick: Callable[[int], None]
    ) -> tuple[Values, Float[np.ndarray, " n"]]:
        """The values, of which some are interpolated, and the log of an unbiased estimate of each density."""
        fit = None if self._target.problem.method._light else self._fitted(points)
        if fit is None:
            return (values := self._run(points, log_proposal, tick)), values.log_density
        covered = fit.covers(points)
        guesses = np.zeros(len(points))
        for rows in np.array_split(np.flatnonzero(covered), 1 + len(points) // _MOST_POINTS):
            guesses[rows] = fit.basis(points[rows]) @ fit.coefficients
        sure = Status(*np.repeat(np.array([[Code.OK], [-1], [Code.OK], [-1]], np.int32), len(points), 1))
        values = Values(guesses.copy(), self._target.log_prior(points), sure)

        def run(rows: Bool[np.ndarray, " n"]) -> None:
            if rows.any():
                found = self._run(points[rows], log_proposal[rows], tick)
                for whole, part in zip(jax.tree.leaves(values), jax.tree.leaves(found), strict=True):
                    whole[rows] = part

        audited = covered & (self._random.random(len(points)) < fit.audit)
        run(audited | ~covered)
        corrections = np.expm1(np.minimum(values.log_likelihood - guesses, 100.0)[audited]) / fit.audit
        if np.any(np.abs(corrections) >= 1):  # A weight would be negative, or far from the others.
            run(covered & ~audited)
            return values, values.log_density
        tick(int(np.sum(covered & ~audited)))
        estimates = values.log_density
        estimates[audited] = (guesses + values.log_prior)[audited] + np.log1p(corrections)
        return values, estimates

    def _run(self, points: Points, log_proposal: np.ndarray, tick: Callable[[int], None]) -> Values:
        values = self._target(points, log_proposal, tick)
        self._runs.append((points, values))
        return values

    def _fitted(self, coming: Points) -> Polynomial | None:
        """The polynomial that spares the most runs among the `coming` points, if it spares enough."""
        if not self._runs:
            return None
        points, values = jax.tree.map(lambda *parts: np.concatenate(parts), *self._runs)
        points, values = at((points, values), slice(None, None, -(-len(points) // _MOST_POINTS)))
        usable = np.isfinite(values.log_density) & ~doubted(self._target.problem.method, values.status)
        centre, root = _bulk(coming)
        best, saving = None, _LEAST_SAVING
        distances = np.linalg.norm(solve_triangular(root, (coming - centre).T, lower=True), axis=0)
        for share in _REGIONS:
            if share * (1 - _LEAST_AUDIT) <= saving:
                break
            fit = _least_squares(
                points, values.log_likelihood, usable, centre, root * np.quantile(distances, share)
            )
            if fit is not None and share * (1 - fit.audit) > saving:
                best, saving = fit, share * (1 - fit.audit)
        return best


def _bulk(points: Points) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """The mean and the root of the covariance of the points, without the furthest."""
    centre = np.median(points, axis=0)
    scales = np.quantile(np.abs(points - centre), 0.7, axis=0)
    near = points[np.all(np.abs(points - centre) < 5 * scales, axis=1)]
    return near.mean(axis=0), scales[:, None] * np.linalg.cholesky(np.atleast_2d(np.cov((near / scales).T)))


def _least_squares(
    points: Points, values: np.ndarray, usable: np.ndarray, centre: np.ndarray, root: np.ndarray
) -> Polynomial | None:
    """The polynomial of the highest degree that the points in the ball can carry, if all are `usable`."""
    fit, size = Polynomial(centre, root, np.zeros(0), np.zeros(0), 1.0), len(centre)
    inside = fit.covers(points)
    room = min(inside.sum() / _POINTS_A_TERM, _MOST_TERMS)
    degree = max((d for d in range(_MOST_DEGREE + 1) if math.comb(size + d, d) <= room), default=0)
    if degree < 3 or not usable[inside].all():
        return None
    terms = itertools.combinations_with_replacement(range(size + 1), degree)
    fit = fit._replace(powers=np.array([np.bincount(term, minlength=size + 1)[1:] for term in terms]))
    q, r = np.linalg.qr(fit.basis(points[inside]))
    projected = q.T @ values[inside]
    left_out = (values[inside] - q @ projected) / np.maximum(1 - np.sum(q**2, axis=1), 1e-12)
    audit = float(np.clip(2 * np.max(np.abs(left_out)), _LEAST_AUDIT, 1.0))
    return fit._replace(coefficients=solve_triangular(r, projected), audit=audit)
