"""Notices integer arithmetic that wraps around, by doing it again in floats."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool, PyTree

from jaxfilter.tracing.programs import Program, attempt, called, trace, variables

_GROWING = frozenset(
    {"add", "sub", "mul", "neg", "square", "integer_pow", "dot_general", "shift_left"}
    | {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
)


class _Value(NamedTuple):
    actual: Any
    exact: Array | None = None
    """For an integer that may have wrapped around, what floats make of it."""

    def as_float(self) -> Array:
        return jnp.asarray(self.actual).astype(float) if self.exact is None else self.exact

    def wrapped(self) -> Bool[Array, ""]:
        gap = jnp.abs(self.as_float() - self.actual.astype(float))
        return ~jnp.all(gap < float(jnp.iinfo(self.actual.dtype).max) / 2)


def wraps_around(function: Callable[..., PyTree], *args: PyTree) -> Bool[Array, ""] | bool:
    """Whether `function(*args)` uses an integer that outgrew its type, outside of loops and conditionals."""

    def arrays(*args: PyTree) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(function(*args)) if isinstance(leaf, jax.Array)]

    def look() -> Bool[Array, ""] | bool:
        program = trace(arrays, *args, prune=False)
        if not _may_wrap(program.equations):
            return False
        given = program.constants | dict(zip(program.arguments, jax.tree.leaves(args), strict=True))
        used: list[_Value] = []
        used += _run(program, {name: _Value(value) for name, value in given.items()}, used)
        found = [value.wrapped() for value in used if value.exact is not None]
        return jnp.any(jnp.stack(found)) if found else False

    return attempt(look, lambda: False)


def _run(program: Program, known: dict[Any, _Value], used: list[_Value]) -> list[_Value]:
    """Evaluate the program, and add to `used` the operands of all but integer arithmetic and choices."""

    def read(atom: Any) -> _Value:
        return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in program.equations:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        if (inner := called(equation)) is not None:
            body = program._replace(equations=inner.eqns, outputs=inner.outvars)
            results = _run(body, dict(zip(inner.invars, operands, strict=True)), used)
        else:
            one = program._replace(constants={}, arguments=variables(equation.invars), equations=[equation])
            values = one.returning(equation.outvars).run(*(read(atom).actual for atom in one.arguments))
            results = [_Value(value) for value in values]
            if _gives_integer(equation) and (name in _GROWING or name == "select_n"):
                results = [_Value(values[0], _in_floats(equation, operands))]
            else:
                used += operands
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outputs))


def _in_floats(equation: JaxprEqn, operands: list[_Value]) -> Array:
    floats = [operand.as_float() for operand in operands]
    if equation.primitive.name == "select_n":
        return jax.lax.select_n(operands[0].actual, *floats[1:])
    if equation.primitive.name == "shift_left":
        return floats[0] * jnp.exp2(floats[1])
    typed = ("preferred_element_type", "out_dtype")
    return equation.primitive.bind(
        *floats, **{k: None if k in typed else v for k, v in equation.params.items()}
    )


def _gives_integer(equation: JaxprEqn) -> bool:
    return any(
        jnp.issubdtype(getattr(result.aval, "dtype", float), jnp.integer) for result in equation.outvars
    )


def _may_wrap(equations: Iterable[JaxprEqn]) -> bool:
    return any(
        (equation.primitive.name in _GROWING and _gives_integer(equation))
        or ((inner := called(equation)) is not None and _may_wrap(inner.eqns))
        for equation in equations
    )
