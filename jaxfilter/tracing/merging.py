"""Computes once what a program computes several times from the same values.

A model rebuilds its distributions wherever it is asked for one, and with them any tables of their densities.
XLA would compile each copy.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from jaxfilter.tracing.programs import Program, attempt, is_traced, trace


def merged_calls(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, without the operations and `jit` calls that repeat an earlier one. Loops stay whole."""
    return attempt(lambda: _without_repeats(trace(function)).run(), function)


def _without_repeats(program: Program) -> Program:
    same: dict[Any, Any] = {}
    known: dict[Hashable, Any] = {}

    def first(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else same.get(atom, atom)

    def name(atom: Any) -> Hashable:
        value = atom.val if isinstance(atom, Literal) else program.constants.get(atom)
        if (
            value is None
            or is_traced(value)
            or atom.aval.shape
            or not jnp.issubdtype(atom.aval.dtype, jnp.number)
        ):
            return id(atom if value is None else value)
        return atom.aval, np.asarray(value).tobytes()

    kept = []
    for equation in program.equations:
        operands = list(map(first, equation.invars))
        settings = tuple((key, _identity(value)) for key, value in equation.params.items())
        key = (equation.primitive, settings, *map(name, operands))
        earlier = None if equation.effects else known.get(key)
        if earlier is None:
            known[key] = equation.outvars
            kept.append(equation.replace(invars=operands))
        else:
            same.update(zip(equation.outvars, earlier, strict=True))
    return program._replace(equations=kept, outputs=list(map(first, program.outputs)))


def _identity(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value
