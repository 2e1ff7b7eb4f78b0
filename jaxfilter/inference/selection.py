"""Matches models with filters, and checks a verb's arguments."""

import dataclasses
import functools
from typing import Any

import jax
from jaxtyping import PyTree

from jaxfilter import filters
from jaxfilter.core.arguments import as_key, as_model, match_shape, require_possible
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.core.structure import Structure, describe, has_point_errors
from jaxfilter.core.timing import timed_data
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.flat_start import flat_start_obstacle
from jaxfilter.engine.needs import unmet
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.scores import jumps_in, watched
from jaxfilter.numerics.arrays import without_gradient
from jaxfilter.tracing import is_staging, is_traced

FILTERS: tuple[type[Filter], ...] = tuple(getattr(filters, name) for name in filters.__all__)


def obstacle(method: Filter, structure: Structure) -> str | None:
    """Why `method` cannot serve such a model; None if it can."""
    reason = method.obstacle(structure) or unmet(method.needs, structure)
    if reason is None and structure.observation.name == "Simulated":
        return "its observation can only be simulated, and every filter needs its density or its moments"
    if reason is None and not method._takes_point_errors and has_point_errors(structure):
        return "its errors are masses on a grid, which have no density (jf.errors.UnknownMixture has one)"
    if reason is None and structure.diffuse and not method.exact_diffuse:
        return flat_start_obstacle(structure)
    return reason


def able_filters(structure: Structure) -> list[Filter]:
    """The filters that can serve such a model, at their default settings, best first."""
    return [cls() for cls in FILTERS if obstacle(cls(), structure) is None]


@functools.lru_cache(256)
def _default(structure: Structure) -> Filter | None:
    able = able_filters(structure)
    best = next((other for other in able if other.recommended(structure)), next(iter(able), None))
    return best and best._as_default(structure).specialise(structure)


def choose(method: Any, structure: Structure) -> Filter:
    """The filter to run: `method` if it can serve the model, or the best one if it is None."""
    if isinstance(method, type) and issubclass(method, Filter):
        raise TypeError(f"method must be a filter with its settings: write {method.__name__}().")
    if method is not None and not isinstance(method, Filter):
        raise TypeError(f"method must be a filter such as jf.filters.Continuous(), not {method!r}.")
    if method is not None and obstacle(method, structure) is None:
        return method.specialise(structure)
    if method is None and (default := _default(structure)) is not None:
        return default
    able = able_filters(structure)
    method = filters.Bootstrap() if method is None else method
    names = ", ".join(type(other).__name__ for other in able)
    raise ValueError(
        f"{type(method).__name__} cannot serve {structure.model_type.__name__}, because "
        f"{obstacle(method, structure)}. "
        + (f"Filters that can: {names}." if able else "No other filter can.")
    )


def with_shortcut(problem: Problem, totals: bool) -> Problem:
    """The problem with a quicker filter that is to be tried first, if its own has one."""
    quick = problem.method._shortcut(problem.structure, totals)
    # The runs that choose the weight of a penalty are not mended.
    if quick is None or any(jumps_in(problem)) or penalised_parts(problem.model):
        return problem
    return dataclasses.replace(problem, method=quick)


def without_shortcut(problem: Problem) -> Problem:
    """The problem with a default that needs no second run, for a caller that cannot make one."""
    if not problem.method._provisional:
        return problem
    return dataclasses.replace(problem, method=choose(None, problem.structure))


def prepare(model: Any, y: Any, method: Any, key: Any, inputs: PyTree, totals: bool = False) -> Problem:
    """Check and convert the arguments that every verb takes. With `totals` it needs only likelihoods."""
    y, inputs = timed_data(model := as_model(model), y, inputs)
    structure = describe(model, inputs)
    require_possible(model, match_shape(y, structure), inputs)
    y, named, method = match_shape(y, structure), method, choose(method, structure)
    if key is None and named is None and method._takes_fixed_key:
        key = jax.random.key(0, impl="threefry2x32")
    key = as_key(key, type(method).__name__) if method.random else None
    problem = watched(Problem(model, y, inputs, key, method, structure))
    # A status can be read under grad, but not under jit or vmap.
    if named is not None or is_staging() or (is_traced(problem) and is_traced(without_gradient(problem))):
        return problem
    return with_shortcut(problem, totals)
