"""Warns when a gradient cannot see a jump in the model."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
from jaxtyping import Array

from jaxfilter.core.context import example_context
from jaxfilter.core.jumps import Jumps, jumps_of, numbers_of, with_numbers
from jaxfilter.core.precision import FilterWarning
from jaxfilter.core.structure import Structure
from jaxfilter.engine.problem import Problem
from jaxfilter.tracing import is_traced


def jumps_in(problem: Problem) -> Jumps:
    """What the problem's densities jump in."""
    reads = problem.structure._reads
    row = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), problem.inputs)
    return jumps_of(
        problem.model, jax.eval_shape(functools.partial(example_context, reads), row) if reads else row
    )


def unscored(problem: Problem, names: Iterable[str]) -> list[str]:
    """Those of the parameters `names` in which the filter's gradient misses the effect of a jump."""
    jumps = jumps_in(problem)
    if problem.method._places_jumps:
        return [name for name in names if name in jumps.elusive]
    drawn_across = problem.method._moves_points and bool(jumps.roles & {"transition", "observation"})
    return [name for name in names if drawn_across or name in jumps.parameters]


def jump_note(problem: Problem, names: list[str]) -> str:
    """The cause and a remedy, for the `unscored` parameters."""
    scalar = problem.structure.state_shape in ((), (1,)) and not problem.method._places_jumps
    return (
        f"The gradient of {type(problem.method).__name__} in {', '.join(names)} may be wrong or zero, "
        "because the model has a jump, such as a threshold or the end of a support, that differentiation "
        "does not see. "
        + "Grid follows most jumps in the state. " * scalar
        + "Replace the step by a steep jax.nn.sigmoid, or compare values with likelihood_grid."
    )


def lacks_gradient(structure: Structure) -> bool:
    """Whether a simulator makes draws whose effect no gradient would see."""
    return structure.initial._traits.opaque or structure.transition._traits.opaque


def require_gradient(structure: Structure) -> None:
    if lacks_gradient(structure):
        raise ValueError(
            f"The likelihood of {structure.model_type.__name__} has no gradient here: its simulator makes a "
            "discrete draw, a choice or a rounding that the parameters move, and its probability is unknown. "
            "Make such draws with dist.Simulated.draw, or use jf.fit or jf.iterated_filtering on one series."
        )


def watched(problem: Problem) -> Problem:
    """The same problem, which refuses or warns if it is differentiated in an `unscored` parameter."""
    if not is_traced(problem.model):
        return problem
    traced = {name: value for name, value in numbers_of(problem.model).items() if is_traced(value)}

    def check(names: list[str]) -> None:
        require_gradient(problem.structure)
        if found := unscored(problem, names):
            warnings.warn(jump_note(problem, found), FilterWarning, stacklevel=2)

    values = _noticing(lambda moving: check([list(traced)[place] for place in moving]), *traced.values())
    return problem.with_model(with_numbers(problem.model, dict(zip(traced, values, strict=True))))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _noticing(notice: Any, *values: Array) -> tuple[Array, ...]:
    """The values. When they are differentiated, `notice` is told the positions of those that move."""
    return values


@functools.partial(_noticing.defjvp, symbolic_zeros=True)
def _noticed(notice: Any, values: tuple[Array, ...], changes: tuple[Any, ...]) -> Any:
    notice(
        [i for i, change in enumerate(changes) if not isinstance(change, jax.custom_derivatives.SymbolicZero)]
    )
    return values, changes
