"""Computes once what a function computes several times.

Each call of a stable density builds its table anew. XLA compiles every copy, at seconds apiece.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import PyTree

from jaxfilter.tracing.hoisting import trace_pruned


def merging_repeats(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of any arguments, with equal operations on equal operands done only once."""

    @functools.wraps(function)
    def merged(*args: Any) -> PyTree:
        whole, consts, shapes = trace_pruned(lambda: function(*args))
        values = jaxpr_as_fun(ClosedJaxpr(_merge(whole, consts), []))(*consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return merged


def _merge(jaxpr: Jaxpr, constants: list[Any]) -> Jaxpr:
    numbers = {
        variable: value
        for variable, value in zip(jaxpr.invars, constants, strict=True)
        if not isinstance(value, jax.core.Tracer)
        and not np.ndim(value)
        and value.dtype in (np.float32, np.float64)
    }
    first: dict[Any, Any] = {}
    seen: dict[Hashable, list[JaxprEqn]] = {}

    def original(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else first.get(atom, atom)

    def identity(atom: Any) -> Hashable:
        value = atom.val if isinstance(atom, Literal) else numbers.get(atom)
        return atom if value is None else (np.asarray(value).tobytes(), atom.aval)

    kept = []
    for equation in jaxpr.eqns:
        equation = equation.replace(invars=[original(atom) for atom in equation.invars])
        earlier = seen.setdefault((equation.primitive, *map(identity, equation.invars)), [])
        twin = None if equation.effects else next((e for e in earlier if _same_work(e, equation)), None)
        if twin is None:
            earlier.append(equation)
            kept.append(equation)
        else:
            first.update(zip(equation.outvars, twin.outvars, strict=True))
    return jaxpr.replace(eqns=kept, outvars=[original(atom) for atom in jaxpr.outvars])


def _same_work(one: JaxprEqn, other: JaxprEqn) -> bool:
    # An unused result has no variable that a twin could read.
    if [type(v) for v in one.outvars] != [type(v) for v in other.outvars]:
        return False
    if one.primitive.name != "jit":
        return all(
            value is (theirs := other.params.get(name))
            or (type(value) in (tuple, int, bool) and value == theirs)
            for name, value in one.params.items()
        )
    a, b = one.params["jaxpr"], other.params["jaxpr"]
    # Pruning makes a new object of the same program, which is known by its source, constants and text.
    return a is b or (
        a.jaxpr.debug_info.func_src_info == b.jaxpr.debug_info.func_src_info
        and list(map(id, a.consts)) == list(map(id, b.consts))
        and str(a) == str(b)
    )
