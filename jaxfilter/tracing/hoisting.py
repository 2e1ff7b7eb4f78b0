"""Moves the work that is the same at every time step out of the loop.

A model is written for one step, so it rebuilds its matrices, noise quantiles and density tables in each.
XLA leaves such work inside a loop on the CPU.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

# These cost nothing inside a fused loop, but would become arrays in memory outside it.
_FREE = frozenset({"broadcast_in_dim", "iota"})


def trace_pruned(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Jaxpr, list[Any], PyTree]:
    """A trace with no dead code, the constants that it takes before its arguments, and its output shapes."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    whole = traced.jaxpr.replace(
        constvars=[],
        invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars],
        debug_info=traced.jaxpr.debug_info.with_unknown_names(),
    )
    return dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)[0], traced.consts, shapes


def hoist(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """Compute now all in `function` that does not depend on its arguments, and return the rest of it.

    The function is traced once, on arguments like `examples`. Nested `jit` calls move whole or not at all.
    """
    jaxpr, consts, shapes = trace_pruned(function, *examples)
    constants, arguments = jaxpr.invars[: len(consts)], jaxpr.invars[len(consts) :]

    varying, before, inside = set(arguments), [], []
    for equation in jaxpr.eqns:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            inside.append(equation)
        else:
            before.append(equation)
            if equation.primitive.name in _FREE:
                inside.append(equation)

    made_inside = {*arguments, *(variable for equation in inside for variable in equation.outvars)}
    read = _variables([*(variable for equation in inside for variable in equation.invars), *jaxpr.outvars])
    handed_over = [variable for variable in dict.fromkeys(read) if variable not in made_inside]
    values = _callable(jaxpr, constants, before, handed_over)(*consts)
    rest = _callable(jaxpr, [*handed_over, *arguments], inside, jaxpr.outvars)
    return lambda *args: jax.tree.unflatten(jax.tree.structure(shapes), rest(*values, *jax.tree.leaves(args)))


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _callable(whole: Jaxpr, inputs: Any, equations: list[JaxprEqn], outputs: Any) -> Callable[..., Any]:
    part = whole.replace(invars=list(inputs), eqns=equations, outvars=list(outputs))
    return jaxpr_as_fun(ClosedJaxpr(part, []))
