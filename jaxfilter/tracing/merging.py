"""Computes once what a function computes several times.

Each call of a stable density builds its table anew. XLA compiles every copy, at seconds apiece.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

from jaxfilter.tracing.programs import Program, attempt, is_traced, trace


def merging_repeats(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of any arguments, with equal operations on equal operands done only once."""

    @functools.wraps(function)
    def merged(*args: Any) -> PyTree:
        return attempt(lambda: _merge(trace(lambda: function(*args))).run(), lambda: function(*args))

    return merged


def _merge(program: Program) -> Program:
    numbers = {
        variable: value
        for variable, value in program.constants.items()
        if not is_traced(value) and not np.ndim(value) and value.dtype in (np.float32, np.float64)
    }
    first: dict[Any, Any] = {}
    seen: dict[Hashable, list[JaxprEqn]] = {}

    def original(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else first.get(atom, atom)

    def identity(atom: Any) -> Hashable:
        value = atom.val if isinstance(atom, Literal) else numbers.get(atom)
        return atom if value is None else (np.asarray(value).tobytes(), atom.aval)

    kept = []
    for equation in program.equations:
        equation = equation.replace(invars=[original(atom) for atom in equation.invars])
        earlier = seen.setdefault((equation.primitive, *map(identity, equation.invars)), [])
        twin = None if equation.effects else next((e for e in earlier if _same_work(e, equation)), None)
        if twin is None:
            earlier.append(equation)
            kept.append(equation)
        else:
            first.update(zip(equation.outvars, twin.outvars, strict=True))
    return program._replace(equations=kept, outputs=[original(atom) for atom in program.outputs])


def _same_work(one: JaxprEqn, other: JaxprEqn) -> bool:
    # An unused result has no variable that a twin could read.
    if [type(v) for v in one.outvars] != [type(v) for v in other.outvars]:
        return False
    # JAX traces a jitted function once for each type of argument, so its calls hold the very same program.
    return all(
        value is (theirs := other.params.get(name))
        or (type(value) in (tuple, int, bool, str) and value == theirs)
        for name, value in one.params.items()
    )
