"""Gives a user's code the mode of differentiation that JAX lacks for it.

A `jax.custom_vjp` function has no forward derivative, and a `lax.while_loop` no reverse one. Filters take
slopes in the state forwards and a fit takes its gradient backwards, often through the same code.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxfilter.tracing.compiling import traced_once
from jaxfilter.tracing.one_way import BENT, FORWARD_ONLY, REVERSE_ONLY, followed, holds, is_real
from jaxfilter.tracing.programs import Program, attempt, called, is_traced, trace, variables

# A reverse rule that cannot be transposed is run once for each number that its function gives.
_MOST_ROWS = 64

Flat = Callable[..., Sequence[Array]]
# From a way to hold the still operands of a function, the function, the moving operands and their changes.
Tangents = Callable[[Callable[[Flat], Flat], Flat, list[Array], list[Array]], Sequence[Array]]


def both_ways(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, with both derivatives. Neither it nor its result closes over a tracer."""
    plain = functools.partial(function, *args)
    return attempt(lambda: _rewritten(plain), plain) if is_one_way(function, *args) else plain()


def is_one_way(function: Callable[..., PyTree], *args: PyTree) -> bool:
    """Whether `both_ways` has anything to do. The answer is kept for each set of shapes."""
    try:
        return is_traced(args) and _is_one_way(function, *args)
    except Exception:  # An error in the user's code comes again from the plain call.
        return False


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian of `function`, forwards unless it holds a rule that only goes backwards."""
    # JAX leaves this mark where it has met such a rule, and fails only once it compiles it.
    forwards = attempt(lambda: trace(jax.jacfwd(function), x), lambda: None)
    if forwards is None or holds(forwards.equations, "custom_lin"):
        return jax.jacrev(function)(x)
    return forwards.run(x)


@traced_once
def _is_one_way(function: Callable[..., PyTree], *args: PyTree) -> bool:
    program = trace(lambda: [leaf for leaf in jax.tree.leaves(function(*args)) if is_traced(leaf)])
    return bool(followed(program.equations, set(_traced_constants(program))) - {BENT})


def _traced_constants(program: Program) -> list[Any]:
    return [name for name, value in program.constants.items() if is_traced(value) and is_real(name)]


def _rewritten(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, with a rule for the other mode on each one-way part. Concrete results stay concrete."""
    shell: list[Any] = []

    def traced_leaves() -> list[Array]:
        leaves, tree = jax.tree.flatten(function())
        shell[:] = tree, [None if is_traced(leaf) else leaf for leaf in leaves]
        return list(filter(is_traced, leaves))

    program = trace(traced_leaves)
    found = iter(_run(program, dict(program.constants), set(_traced_constants(program))))
    return jax.tree.unflatten(shell[0], [next(found) if leaf is None else leaf for leaf in shell[1]])


def _run(program: Program, known: dict[Any, Any], moving: set[Any]) -> list[Any]:
    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return jnp.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return known[atom]

    for equation in program.equations:
        parts = followed([equation], moving) - {BENT}
        if parts and (body := called(equation)) is not None:
            inner = program._replace(equations=body.eqns, outputs=body.outvars)
            pairs = list(zip(body.invars, equation.invars, strict=True))
            inside = {own for own, given in pairs if moving.intersection(variables([given]))}
            values: Sequence[Any] = _run(inner, {own: read(given) for own, given in pairs}, inside)
        else:
            one = program._replace(constants={}, arguments=variables(equation.invars), equations=[equation])
            one, operands = one.returning(equation.outvars), [known[name] for name in one.arguments]
            tangents = _other_mode(one, operands, parts)
            values = one.run(*operands) if tangents is None else _with_rule(one.run, operands, tangents)
            if getattr(tangents, "func", None) is _by_two_rules:
                values = [checkpoint_name(value, BENT) for value in values]
        known.update(zip(equation.outvars, values, strict=True))
    return list(map(read, program.outputs))


def _other_mode(one: Program, operands: list[Any], parts: set[str]) -> Tangents | None:
    """How to get linear, and so transposable, tangents; None if there is no need, or no way."""
    if parts != {REVERSE_ONLY}:
        return functools.partial(_by_jacobian, jax.jacfwd) if parts == {FORWARD_ONLY} else None
    places = [place for place, name in enumerate(one.arguments) if is_real(name)]
    function, reals = _of_some(one.run, operands, places), [operands[place] for place in places]

    def choose() -> None:
        results, pull = jax.vjp(function, *reals)
        backward = trace(pull, results)
        try:
            jax.linear_transpose(pull, results)(tuple(reals))
            chosen.append(_by_transposition)
        except Exception:
            # A rule that solves by iteration is linear all the same. One that clips is not.
            if holds(backward.equations, FORWARD_ONLY) and sum(map(jnp.size, results)) <= _MOST_ROWS:
                chosen.append(functools.partial(_by_jacobian, jax.jacrev))
            elif (equation := one.equations[0]).primitive.name == REVERSE_ONLY:
                (body,) = jaxprs_in_params(equation.params)
                plain = one._replace(arguments=body.invars, equations=body.eqns).returning(body.outvars)
                if list(equation.invars) == one.arguments and not body.constvars:
                    chosen.append(functools.partial(_by_two_rules, plain.run))

    chosen: list[Tangents] = []
    jax.eval_shape(choose)
    return chosen[0] if chosen else None


def _of_some(function: Flat, operands: Sequence[Any], places: Sequence[int]) -> Flat:
    """The real results of `function`, as a function of the operands at these places."""

    def some(*values: Array) -> list[Array]:
        given = dict(enumerate(operands)) | dict(zip(places, values, strict=True))
        return [found for found in function(*given.values()) if jnp.issubdtype(found.dtype, jnp.floating)]

    return some


def _by_transposition(
    held: Any, function: Flat, values: list[Array], changes: list[Array]
) -> Sequence[Array]:
    # The rule's own code may hold the one-way part again, which a second derivative would meet.
    results, pull = _rewritten(lambda: jax.vjp(held(function), *values))
    return jax.linear_transpose(pull, results)(tuple(changes))[0]


def _by_jacobian(
    mode: Any, held: Any, function: Flat, values: list[Array], changes: list[Array]
) -> Sequence[Array]:
    (point, unravel), change = ravel_pytree(values), ravel_pytree(changes)[0]
    slopes = _rewritten(lambda: mode(lambda point: held(function)(*unravel(point)))(point))
    return [jnp.sum(each * jnp.broadcast_to(change, each.shape), axis=-1) for each in slopes]


def _by_two_rules(
    plain: Flat, held: Any, function: Flat, values: list[Array], changes: list[Array]
) -> Sequence[Array]:
    """The slope of the `plain` function forwards, and the user's rule backwards.

    A linear solve is the one operation of JAX whose transpose can be given. This one is triangular.
    """
    results, pull = _rewritten(lambda: jax.vjp(held(function), *values))

    both, unravel = ravel_pytree((changes, list(map(jnp.zeros_like, results))))

    def shear(sign: int, both: Array) -> Array:
        before, after = unravel(both)
        moved = _by_jacobian(jax.jacfwd, held, plain, values, before)
        return ravel_pytree((before, [own + sign * more for own, more in zip(after, moved, strict=True)]))[0]

    def pulled(_: Any, both: Array) -> Array:
        before, after = unravel(both)
        return ravel_pytree((list(map(jnp.add, before, pull(after))), after))[0]

    return unravel(lax.custom_linear_solve(lambda x: shear(-1, x), both, lambda _, x: shear(1, x), pulled))[1]


def _with_rule(function: Flat, operands: list[Any], tangents: Tangents) -> Sequence[Array]:
    """`function(*operands)` with this derivative. It runs outside the rule, where its jumps can be seen."""

    @jax.custom_jvp
    def attached(results: Sequence[Array], *operands: Any) -> Sequence[Array]:
        return results

    def rule(primals: tuple[Any, ...], given: tuple[Any, ...]) -> tuple[Sequence[Array], list[Any]]:
        (results, *operands), changes = primals, given[1:]
        places = [place for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        moved = ([each[place] for place in places] for each in (operands, changes))
        found = iter(tangents(lambda each: _of_some(each, operands, places), function, *moved))
        return attached(*primals), [
            next(found).astype(each.dtype)
            if jnp.issubdtype(each.dtype, jnp.floating)
            else np.zeros(each.shape, jax.dtypes.float0)
            for each in results
        ]

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(function(*lax.stop_gradient(operands)), *operands)
