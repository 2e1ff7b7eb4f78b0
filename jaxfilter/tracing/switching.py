"""Finds the operations at which a function may jump: comparisons, signs and roundings."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

from jaxfilter.tracing.programs import Program, is_traced, trace, variables

_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
# How far each rounding's steps are from the whole numbers.
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "round": 0.5, "convert_element_type": 0.0}
_CHOICES = frozenset({"argmax", "argmin", "lt_to", "le_to"})
_CALLS = frozenset({"jit", "closed_call"})
# Their authors vouch for their derivatives.
_TRUSTED = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Switch(NamedTuple):
    """An operation whose result changes in steps."""

    sources: frozenset[int]
    """The positions, among the leaves of the arguments, of those that reach it."""
    margin: Float[Array, " k"] | None
    """Numbers that pass zero at a step; None where the trace does not show them, as inside a loop."""
    repeats: bool = False
    """Whether there is a step at every whole number, and not only at zero."""

    def level(self) -> Float[Array, " k"]:
        """Numbers that are constant between the steps."""
        assert self.margin is not None
        return jnp.floor(self.margin) if self.repeats else jnp.where(self.margin > 0, 0.0, -1.0)


def switches(function: Callable[..., Any], *args: PyTree) -> list[Switch]:
    """The switches that `args` reach as `function(*args)` runs, whether or not its result depends on them."""
    program = trace(lambda *args: (function(*args), None)[1], *args, prune=False)
    found: list[Switch] = []
    if _may_jump(program.equations):
        known = {variable: (value, frozenset[int]()) for variable, value in program.constants.items()}
        given = [(leaf, frozenset({place})) for place, leaf in enumerate(jax.tree.leaves(args))]
        _run(program, known | dict(zip(program.arguments, given, strict=True)), found)
    return found


def may_jump(function: Callable[..., Any], *examples: PyTree) -> bool:
    """Whether a traced real number that `function` closes over reaches a switch. Nothing is computed."""
    program = trace(function, *examples, prune=False)
    real = {
        variable
        for variable, value in program.constants.items()
        if is_traced(value) and jnp.issubdtype(value.dtype, jnp.floating)
    }
    return _reaches_switch(program.equations, real)


def _reaches_switch(equations: Sequence[JaxprEqn], reached: set[Any]) -> bool:
    for equation in equations:
        if reached.intersection(variables(equation.invars)):
            if _may_jump([equation]):
                return True
            reached.update(equation.outvars)
    return False


def _run(program: Program, known: dict[Any, tuple[Any, frozenset[int]]], found: list[Switch]) -> list[Any]:
    """Evaluate the program, with the sources of each value, and add its switches to `found`."""

    def read(atom: Any) -> tuple[Any, frozenset[int]]:
        return (atom.val, frozenset()) if isinstance(atom, Literal) else known[atom]

    for equation in program.equations:
        operands, inner = list(map(read, equation.invars)), list(jaxprs_in_params(equation.params))
        if equation.primitive.name in _CALLS and not inner[0].constvars and _may_jump([equation]):
            body = program._replace(equations=inner[0].eqns, outputs=inner[0].outvars)
            results = _run(body, dict(zip(inner[0].invars, operands, strict=True)), found)
        else:
            sources = frozenset[int]().union(*(each for _, each in operands))
            one = program._replace(constants={}, arguments=variables(equation.invars), equations=[equation])
            values = one.returning(equation.outvars).run(*(known[name][0] for name in one.arguments))
            results = [(value, sources) for value in values]
            if sources and _may_jump([equation]):
                found.append(Switch(sources, *_margin(equation, [value for value, _ in operands])))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outputs))


def _may_jump(equations: Iterable[JaxprEqn]) -> bool:
    return any(
        _is_switch(equation)
        or (
            equation.primitive.name not in _TRUSTED
            and any(_may_jump(inner.eqns) for inner in jaxprs_in_params(equation.params))
        )
        for equation in equations
    )


def _is_switch(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type" and not jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return False
    stepped = name in _COMPARISONS or name in _ROUNDINGS or name in _CHOICES or name in ("sign", "rem")
    return stepped and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _margin(equation: JaxprEqn, operands: Sequence[Any]) -> tuple[Float[Array, " k"] | None, bool]:
    name = equation.primitive.name
    if name in _COMPARISONS or name == "rem":
        first, second = jnp.broadcast_arrays(*operands)
        return jnp.ravel(first / second if name == "rem" else first - second), name == "rem"
    if name == "sign" or name in _ROUNDINGS:
        return jnp.ravel(operands[0]) + _ROUNDINGS.get(name, 0.0), name != "sign"
    return None, False
