"""Finds the parts of a program that JAX can differentiate in only one direction."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxfilter.tracing.programs import called, variables

FORWARD_ONLY, REVERSE_ONLY = "while", "custom_vjp_call"
# The name given to the results of a reverse rule that is no derivative, such as one that clips.
BENT = "bent backwards"
_PARTS = {FORWARD_ONLY, REVERSE_ONLY, BENT}
# Any other equation that holds code has a derivative of its own.
_SEEN_THROUGH = frozenset({"cond", "remat2", "scan", "while"})


def needs_reverse(equations: Iterable[JaxprEqn], moving: Iterable[Any]) -> bool:
    """Whether the derivative in the variables `moving` meets a rule that only reverse mode follows."""
    return bool(followed(equations, set(filter(is_real, moving))) & {REVERSE_ONLY, BENT})


def is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.floating)


def followed(equations: Iterable[JaxprEqn], moving: set[Any]) -> set[str]:
    """The one-way parts that the `moving` variables reach. Those that they move are added to them."""
    found: set[str] = set()
    for equation in equations:
        name, moved = equation.primitive.name, equation.outvars
        if name == "stop_gradient" or not moving.intersection(variables(equation.invars)):
            continue
        if (body := called(equation)) is not None:
            pairs = zip(body.invars, equation.invars, strict=True)
            inside = {own for own, given in pairs if moving.intersection(variables([given]))}
            found |= followed(body.eqns, inside)
            results = zip(moved, body.outvars, strict=True)
            moved = [result for result, own in results if inside.intersection(variables([own]))]
        elif name in _SEEN_THROUGH:
            for inner in jaxprs_in_params(equation.params):
                found |= followed(inner.eqns, set(filter(is_real, inner.invars)))
        if moved := list(filter(is_real, moved)):
            found |= {equation.params["name"] if name == "name" else name} & _PARTS
        moving.update(moved)
    return found


def holds(equations: Iterable[JaxprEqn], name: str) -> bool:
    """Whether a primitive of this name is among the equations, at any depth."""
    return any(
        equation.primitive.name == name
        or any(holds(inner.eqns, name) for inner in jaxprs_in_params(equation.params))
        for equation in equations
    )
