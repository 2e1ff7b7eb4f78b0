"""Proves from a function's trace that its outputs are constant or affine in its argument."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from jaxfilter.tracing.programs import Program, attempt, trace, variables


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
_COPIES = frozenset({"broadcast_in_dim", "reshape", "squeeze", "copy", "copy_p", "convert_element_type"})
_PRODUCTS = frozenset({"mul", "dot_general"})
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call"})
# A custom derivative is tried at arguments of these sizes, since one that clips is right near zero.
_PROBES = (1.0, -1.0, 1e6, -1e6)


def dependence(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """The `Dependence` on `x` of each leaf of `function(x)`.

    Filters read slopes by differentiation, so a custom derivative that is not the true one counts as general.
    """
    program = trace(function, x)
    return jax.tree.unflatten(program.tree, _propagate(program, [Dependence.AFFINE]))


def uses_arguments(function: Callable[..., PyTree], *examples: PyTree) -> bool:
    """Whether the result of `function` may depend on any of its arguments."""
    program = attempt(lambda: trace(function, *examples), lambda: None)
    return program is None or any(_propagate(program, [Dependence.GENERAL] * len(program.arguments)))


def has_unit_slope(function: Callable[[Array], Array], x: Array) -> bool:
    """Whether `function` is proved only to add a constant to its one number."""
    program = attempt(lambda: trace(lambda t: jax.jvp(function, (x,), (t,))[1], x), lambda: None)
    if program is None or not any(_propagate(program, [Dependence.AFFINE])):
        return False
    return all(equation.primitive.name in _COPIES for equation in program.equations)


def _propagate(program: Program, arguments: Sequence[Dependence]) -> list[Dependence]:
    known: dict[Any, Dependence] = dict(zip(program.arguments, arguments, strict=True))

    def read(variable: Any) -> Dependence:
        return (
            Dependence.CONSTANT if isinstance(variable, Literal) else known.get(variable, Dependence.CONSTANT)
        )

    for equation in program.equations:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS and any(operands):
            (inner,) = jaxprs_in_params(equation.params)
            body = program._replace(arguments=inner.invars, equations=inner.eqns, outputs=inner.outvars)
            results = _propagate(body, operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
        if equation.primitive.name == "custom_jvp_call" and any(operands):
            simple = [variable for variable in equation.outvars if known[variable] < Dependence.GENERAL]
            call = program._replace(constants={}, arguments=variables(equation.invars), equations=[equation])
            if simple and not _has_true_slopes(call.returning(simple), list(map(read, call.arguments))):
                known.update(dict.fromkeys(simple, Dependence.GENERAL))
    return [read(variable) for variable in program.outputs]


def _has_true_slopes(call: Program, arguments: Sequence[Dependence]) -> bool:
    """Whether the derivative of a call that is affine in its varying arguments equals its differences."""
    rng = np.random.default_rng(0)

    def draw(variable: Any, size: float) -> Array:
        return jnp.asarray(size * rng.uniform(1, 2, variable.aval.shape), variable.aval.dtype)

    def agrees(size: float) -> bool:
        varying = [variable for variable, kind in zip(call.arguments, arguments, strict=True) if kind]
        fixed = {variable: draw(variable, 1.0) for variable in call.arguments if variable not in varying}
        function = call._replace(constants=fixed, arguments=varying).run
        x, step = ([draw(variable, size) for variable in varying] for _ in range(2))
        here, changes = jax.jvp(function, x, step)
        return all(
            jnp.abs(a + change - b).max() <= 100 * jnp.finfo(a.dtype).eps * (jnp.abs(a) + jnp.abs(b)).max()
            for a, change, b in zip(here, changes, function(*map(jnp.add, x, step)), strict=True)
        )

    with jax.ensure_compile_time_eval():
        return attempt(lambda: all(map(agrees, _PROBES)), lambda: False)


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
