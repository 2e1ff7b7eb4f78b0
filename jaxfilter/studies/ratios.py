"""Likelihood ratios in a study: tests of stated values, and intervals about a truth on the boundary."""

import math
import statistics
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.core.coefficients import flat_coefficients
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.core.precision import FilterWarning
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mle.batch import Members, Outcome, Plan
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.mle.hypotheses import likelihood_ratio_test
from jaxfilter.inference.mle.nesting import at_an_end
from jaxfilter.numerics.stacks import at
from jaxfilter.studies.restricted import Restriction
from jaxfilter.support.checks import tails

Mask = Bool[np.ndarray, " n"]


class Ratios:
    """For one estimator's `problem`, in which the names in `fixed` are held."""

    def __init__(self, problem: Problem, fixed: Sequence[str], plan: Plan, count: int) -> None:
        self._problem, self._fixed, self._plan, self._count = problem, fixed, plan, count
        self._restrictions: dict[tuple[str, ...], Restriction] = {}

    def p_values(
        self, members: Members, outcomes: Sequence[Any], null: Mapping[str, float], wanted: Mask
    ) -> tuple[Float[np.ndarray, " n"], Mask]:
        """Those of `likelihood_ratio_test`, in one batch wherever its law is chi-squared; and the doubts."""
        from scipy.special import chdtrc

        model = self._problem.model
        found, doubted, irregular = np.full(len(wanted), np.nan), np.zeros(len(wanted), bool), wanted
        at_end = any(at_an_end(model, label, value) for label, value in null.items())
        if not (at_end or flat_coefficients(model, null) or penalised_parts(model)):
            ratios, doubted, irregular = self._statistics(members, outcomes, null, wanted)
            found = chdtrc(len(null), ratios)
        for i in np.flatnonzero(irregular).tolist():
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    found[i] = likelihood_ratio_test(outcomes[i].fit, null, progress=False).p_value
                except FilterError:
                    found[i] = np.nan
            doubted[i] = any(issubclass(each.category, FitWarning | FilterWarning) for each in caught)
        return found, doubted

    def _statistics(
        self, members: Members, outcomes: Sequence[Any], null: Mapping[str, Any], wanted: Mask
    ) -> tuple[Float[np.ndarray, " n"], Mask, Mask]:
        """Twice each maximum's fall under `null`; the doubts; and where it leaves more unidentified."""
        found, (doubted, loose) = np.full(len(wanted), np.nan), np.zeros((2, len(wanted)), bool)
        if not len(chosen := np.flatnonzero(wanted)):
            return found, doubted, loose
        if (key := tuple(null)) not in self._restrictions:
            self._restrictions[key] = Restriction(self._problem, self._fixed, key)
        values = [{label: np.broadcast_to(x, len(wanted))[i] for label, x in null.items()} for i in chosen]
        lower = self._restrictions[key](at(members, chosen), values, self._plan, self._count)
        own = [outcomes[i] for i in chosen.tolist()]
        found[chosen] = np.maximum(2 * (np.array([end.point.value for end in own]) - lower.values), 0.0)
        doubted[chosen] = lower.doubted
        loose[chosen] = [
            not set(flat) <= set(end.fit.unidentified)
            for flat, end in zip(lower.unidentified, own, strict=True)
        ]
        return found, doubted, loose

    def covers(
        self,
        members: Members,
        outcomes: Sequence[Outcome],
        true: tuple[str, Float[np.ndarray, " n"]],
        wanted: Mask,
        level: float,
    ) -> Float[np.ndarray, " n"]:
        """Whether the interval of `profile` would hold the `true` value of one element; NaN if unknown."""
        try:
            found = self._statistics(members, outcomes, dict([true]), wanted)[0]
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
