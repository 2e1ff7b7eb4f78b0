"""Proves from a function's trace that its outputs are constant or affine in its argument."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree


class Dependence(enum.IntEnum):
    """How a value depends on the argument. What cannot be proved counts as general."""

    CONSTANT = 0
    AFFINE = 1
    GENERAL = 2


# Linear in all operands together.
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "stack", "unstack", "pad", "tile"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "copy", "copy_p"}
)
# Linear in the operands at these positions, provided that the others are constant.
_LINEAR_IN = {
    "div": (0,),
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "triangular_solve": (1,),
}
_PRODUCTS = frozenset({"mul", "dot_general"})
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def dependence(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """The `Dependence` on `x` of each leaf of `function(x)`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), _propagate(traced.jaxpr, [Dependence.AFFINE]))


def _propagate(jaxpr: Jaxpr, arguments: Sequence[Dependence]) -> list[Dependence]:
    known: dict[Any, Dependence] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Dependence:
        return (
            Dependence.CONSTANT if isinstance(variable, Literal) else known.get(variable, Dependence.CONSTANT)
        )

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            results = _propagate(equation.params[_CALLS[equation.primitive.name]].jaxpr, operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: Sequence[Dependence]) -> Dependence:
    name = equation.primitive.name
    worst = max(operands, default=Dependence.CONSTANT)
    varying = [position for position, operand in enumerate(operands) if operand]
    keeps_form = (
        not varying
        or name in _LINEAR
        or (name in _LINEAR_IN and set(varying) <= set(_LINEAR_IN[name]))
        or (name in _PRODUCTS and len(varying) == 1)
        or (name == "select_n" and 0 not in varying)
        or (name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.floating))
    )
    return worst if keeps_form else Dependence.GENERAL
