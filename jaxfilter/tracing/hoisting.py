"""Moves the work that is the same at every time step out of the loop.

A model is written for one step, so it rebuilds its matrices, noise quantiles and density tables in each.
XLA leaves such work inside a loop on the CPU.
"""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxfilter.tracing.programs import Program, attempt, trace, variables

# These cost nothing inside a fused loop, but would become arrays in memory outside it.
_FREE = frozenset({"broadcast_in_dim", "iota"})


def hoist(function: Callable[..., PyTree], *examples: PyTree, frozen: bool = False) -> Callable[..., PyTree]:
    """Compute now all in `function` that does not depend on its arguments, and return the rest of it.

    The function is traced once, on arguments like `examples`. Nested `jit` calls move whole or not at all.
    If `frozen`, the caller wants no gradient through what is computed now, which saves tracing it.
    """
    lean = attempt(lambda: _split(trace(function, *examples), frozen).run, lambda: function)
    return lambda *args: attempt(lambda: lean(*args), lambda: function(*args))


def over_rows(function: Callable[..., PyTree], *stacks: PyTree) -> tuple[PyTree, PyTree]:
    """`vmap(function)(*stacks)`, as the results that no row reaches and the others, with None in the gaps."""
    row = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), stacks)
    program = trace(function, *row)
    varying = set(program.arguments)
    for equation in program.equations:
        if varying.intersection(variables(equation.invars)):
            varying.update(equation.outvars)
    axes = [0 if varying.intersection(variables([output])) else None for output in program.outputs]
    found = jax.vmap(program.returning(program.outputs).run, out_axes=axes)(*stacks)
    same, stacked = (
        [x if axis == kind else None for x, axis in zip(found, axes, strict=True)] for kind in (None, 0)
    )
    return jax.tree.unflatten(program.tree, same), jax.tree.unflatten(program.tree, stacked)


def _split(program: Program, frozen: bool) -> Program:
    varying, before, inside = set(program.arguments), [], []
    for equation in program.equations:
        if equation.effects or varying.intersection(variables(equation.invars)):
            varying.update(equation.outvars)
            inside.append(equation)
        else:
            before.append(equation)
            if equation.primitive.name in _FREE:
                inside.append(equation)

    made_inside = {*program.arguments, *(variable for equation in inside for variable in equation.outvars)}
    read = variables([*(variable for equation in inside for variable in equation.invars), *program.outputs])
    handed_over = [variable for variable in read if variable not in made_inside]
    values = program._replace(arguments=[], equations=before).returning(handed_over).run()
    values = jax.lax.stop_gradient(values) if frozen else values
    return program._replace(constants=dict(zip(handed_over, values, strict=True)), equations=inside)
