"""Matches filters with smoothers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.structure import Structure
from jaxfilter.engine.driver import Problem, begin
from jaxfilter.engine.smoother import Smoother
from jaxfilter.filters.error_grid import ErrorGrid
from jaxfilter.filters.error_grid.smoother import error_grid_smoother
from jaxfilter.filters.grid.smoother import grid_smoother
from jaxfilter.filters.kalman.exact import GaussianFilter
from jaxfilter.filters.kalman.rts import rts
from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.filters.mesh.smoother import mesh_smoother
from jaxfilter.filters.mixture.gaussian_sum import GaussianSum
from jaxfilter.filters.mixture.gaussian_sum_smoother import gaussian_sum_smoother
from jaxfilter.filters.mixture.mixture_kalman import MixtureKalman
from jaxfilter.filters.mixture.mixture_kalman_smoother import mixture_smoother
from jaxfilter.filters.particle.backward_simulation import backward_simulation
from jaxfilter.filters.particle.two_filter import two_filter, two_filter_obstacle
from jaxfilter.inference.selection import able_filters
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_choice


class Entry(NamedTuple):
    """A smoother and when it applies."""

    run: Smoother
    obstacle: Callable[[Problem], str | None]
    """Why it cannot serve a problem, to follow the word 'because'; None if it can."""
    random: bool = False
    """Whether it needs a key even when it draws no paths."""


@eqx.filter_jit
def _belief_type(problem: Problem) -> type[Belief]:
    """The class of the filter's beliefs. Nothing is computed."""
    return type(problem.method.belief(begin(problem, at(problem.data(), 0)).state))


def _needs_filter(cls: type, description: str) -> Callable[[Problem], str | None]:
    return lambda problem: None if isinstance(problem.method, cls) else f"it needs {description}"


def _needs_belief(cls: type[Belief], description: str) -> Callable[[Problem], str | None]:
    def obstacle(problem: Problem) -> str | None:
        if not problem.structure.transition.has_log_prob:
            return f"the {problem.structure.transition.name} transition has no log_prob"
        # A mesh holds weighted nodes too, but spaces them too unevenly for any smoother but its own.
        suits = not isinstance(problem.method, Mesh | ErrorGrid) and issubclass(_belief_type(problem), cls)
        return None if suits else f"it needs {description}"

    return obstacle


# With no smoother named, `smooth` takes the first that can serve.
SMOOTHERS: dict[str, Entry] = {
    "rts": Entry(rts, _needs_filter(GaussianFilter, "Kalman, ExtendedKalman or UnscentedKalman")),
    "gaussian-sum": Entry(gaussian_sum_smoother, _needs_filter(GaussianSum, "GaussianSum")),
    "mixture": Entry(mixture_smoother, _needs_filter(MixtureKalman, "MixtureKalman"), True),
    "mesh": Entry(mesh_smoother, _needs_filter(Mesh, "Mesh")),
    "error-grid": Entry(error_grid_smoother, _needs_filter(ErrorGrid, "ErrorGrid")),
    "grid": Entry(grid_smoother, _needs_belief(GridBelief, "a filter on an even grid")),
    "backward-simulation": Entry(backward_simulation, _needs_belief(Particles, "a particle filter"), True),
    "two-filter": Entry(two_filter, two_filter_obstacle, True),
}


def without_density(structure: Structure) -> str:
    """A sentence that names the filters whose smoothers need no density of the transition."""
    suitable = GaussianFilter | GaussianSum | MixtureKalman
    names = [type(method).__name__ for method in able_filters(structure) if isinstance(method, suitable)]
    return f"Filters that can: {', '.join(names)}." if names else "No other filter can smooth it."


def choose_smoother(name: str | None, problem: Problem) -> str:
    """The smoother to run: `name` if it can serve the problem, or the best one if it is None."""
    if name is not None:
        if not isinstance(name, str):
            raise TypeError(f"smoother must be a name such as 'backward-simulation', not {name!r}.")
        require_choice("smoother", name, SMOOTHERS)
        if SMOOTHERS[name].obstacle(problem) is None:
            return name
    able = (other for other, entry in SMOOTHERS.items() if entry.obstacle(problem) is None)
    method = type(problem.method).__name__
    if name is None:
        name = next(able, None)
        if name is None and not problem.structure.transition.has_log_prob:
            raise ValueError(
                f"{method} cannot smooth {problem.structure.model_type.__name__}, because "
                f"{SMOOTHERS['backward-simulation'].obstacle(problem)}. {without_density(problem.structure)}"
            )
        if name is None:
            raise ValueError(f"No smoother can follow the filter {method}. Choose another filter.")
        return name
    raise ValueError(
        f"The smoother {name!r} cannot follow {method} on {problem.structure.model_type.__name__}, because "
        f"{SMOOTHERS[name].obstacle(problem)}. Smoothers that can: {', '.join(map(repr, able)) or 'none'}."
    )
