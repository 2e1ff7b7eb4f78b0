"""Matches filters with smoothers."""

from typing import Any

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.structure import Structure
from jaxfilter.engine.driver import begin, sees_whole_series
from jaxfilter.engine.filter import Smoother
from jaxfilter.engine.needs import Need, unmet
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import WHOLE_SERIES
from jaxfilter.filters.kalman.rts import RTS
from jaxfilter.filters.particle.backward_simulation import BACKWARD_SIMULATION
from jaxfilter.inference.selection import FILTERS, able_filters
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_choice
from jaxfilter.tracing import traced_once

# These need nothing of a filter but its beliefs.
_DEFAULTS: dict[type[Belief], Smoother] = {GaussianBelief: RTS, Particles: BACKWARD_SIMULATION}
_DECLARED: list[Any] = [smoother for cls in FILTERS for smoother in cls.smoothers]
_BY_NAME: dict[str, Smoother] = {each.name: each for each in (*_DECLARED, *_DEFAULTS.values(), WHOLE_SERIES)}


@traced_once
def _belief_type(problem: Problem) -> type[Belief]:
    """The class of the filter's beliefs. Nothing is computed."""
    return type(problem.method.belief(begin(problem, at(problem.data(), 0)).state))


def _candidates(problem: Problem) -> dict[str, Smoother]:
    """The smoothers that can follow the filter, best first."""
    found = [WHOLE_SERIES] * sees_whole_series(problem)
    for each in problem.method.smoothers:
        if isinstance(each, str):
            require_choice("Each of a filter's smoothers", each, _BY_NAME)
        found.append(_BY_NAME[each] if isinstance(each, str) else each)
    found = found or [
        each for cls, each in _DEFAULTS.items() if issubclass(_belief_type(problem.padded()), cls)
    ]
    return {each.name: each for each in found}


def without_density(structure: Structure) -> str:
    """A sentence that names the filters whose smoothers need no density of the transition."""
    able: list[Any] = able_filters(structure)
    names = [type(each).__name__ for each in able if Need.TRANSITION_DENSITY not in each.smoothers[0].needs]
    return f"Filters that can: {', '.join(names)}." if names else "No other filter can smooth it."


def follows(name: str | None, problem: Problem) -> bool:
    """Whether the smoother `name`, or any if it is None, can serve the problem."""
    able = (key for key, each in _candidates(problem).items() if unmet(each.needs, problem.structure) is None)
    return any(name in (None, key) for key in able)


def choose_smoother(name: str | None, problem: Problem) -> Smoother:
    """The smoother to run: `name` if it can serve the problem, or the best one if it is None."""
    structure, candidates = problem.structure, _candidates(problem)
    if name is not None and not isinstance(name, str):
        raise TypeError(f"smoother must be a name such as 'backward-simulation', not {name!r}.")
    able = {key: each for key, each in candidates.items() if unmet(each.needs, structure) is None}
    if able and (name is None or name in able):
        return able[name or next(iter(able))]
    method, model = type(problem.method).__name__, structure.model_type.__name__
    if name is None and not candidates:
        raise ValueError(f"No smoother can follow the filter {method}. Choose another filter.")
    if name is None:
        reason = unmet(next(iter(candidates.values())).needs, structure)
        raise ValueError(f"{method} cannot smooth {model}, because {reason}. {without_density(structure)}")
    require_choice("smoother", name, _BY_NAME | candidates)
    reason = (
        unmet(candidates[name].needs, structure)
        if name in candidates
        else f"it needs {_BY_NAME[name].follows}"
    )
    raise ValueError(
        f"The smoother {name!r} cannot follow {method} on {model}, because {reason}. "
        f"Smoothers that can: {', '.join(map(repr, able)) or 'none'}."
    )
