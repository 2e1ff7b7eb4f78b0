"""Likelihood ratios in a study: tests of stated values, and intervals about a truth on the boundary."""

import math
import statistics
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.batch import Members, Outcome, Plan
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.numerics.stacks import at
from jaxfilter.studies.restricted import Restriction
from jaxfilter.support.checks import tails


class Ratios:
    """For one estimator's `problem`, in which the names in `fixed` are held."""

    def __init__(self, problem: Problem, fixed: Sequence[str], plan: Plan, count: int) -> None:
        self._problem, self._fixed, self._plan, self._count = problem, fixed, plan, count
        self._restrictions: dict[tuple[str, ...], Restriction] = {}

    def restriction(self, labels: Sequence[str]) -> Restriction:
        """The fit with these elements held. It raises a ValueError if they cannot be."""
        if (key := tuple(labels)) not in self._restrictions:
            self._restrictions[key] = Restriction(self._problem, self._fixed, labels)
        return self._restrictions[key]

    def statistics(
        self,
        members: Members,
        outcomes: Sequence[Outcome],
        null: Mapping[str, Any],
        wanted: Bool[np.ndarray, " n"],
    ) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """Twice the fall of each maximum under `null`, whose values may vary by member; and doubts."""
        found, doubted = np.full(len(wanted), np.nan), np.zeros(len(wanted), bool)
        if len(chosen := np.flatnonzero(wanted)):
            values = [
                {label: np.broadcast_to(x, len(wanted))[i] for label, x in null.items()} for i in chosen
            ]
            lower = self.restriction(list(null))(at(members, chosen), values, self._plan, self._count)
            tops = np.array([point.value for i in chosen if (point := outcomes[int(i)].point) is not None])
            found[chosen], doubted[chosen] = np.maximum(2 * (tops - lower.values), 0.0), lower.doubted
        return found, doubted

    def covers(
        self,
        members: Members,
        outcomes: Sequence[Outcome],
        true: tuple[str, Float[np.ndarray, " n"]],
        wanted: Bool[np.ndarray, " n"],
        level: float,
    ) -> Float[np.ndarray, " n"]:
        """Whether the interval of `profile` would hold the `true` value of one element; NaN if unknown."""
        try:
            found, _ = self.statistics(members, outcomes, dict([true]), wanted)
            cause = "Those fits all failed." if wanted.any() and np.isnan(found).all() else ""
        except ValueError as error:
            found, cause = np.full(len(wanted), np.nan), str(error)
        if cause:
            warnings.warn(
                f"The true {true[0]} is on the boundary of its range. Its coverage needs a fit with it held "
                f"there, and so is left out. {cause}",
                FitWarning,
                stacklevel=2,
            )
        critical = statistics.NormalDist().inv_cdf(tails(level)[1]) ** 2
        return np.where(np.isnan(found), math.nan, found <= critical)


def chi_squared_p(ratios: Float[np.ndarray, " n"], degrees: int) -> Float[np.ndarray, " n"]:
    """The p-values of likelihood-ratio statistics under their usual law."""
    from scipy.special import chdtrc

    return chdtrc(degrees, ratios)
