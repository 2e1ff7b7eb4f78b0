"""Chooses between forward and reverse differentiation, whatever the caller asked for.

Reverse mode must store or redo every step, and turns each gather into a slower scatter. With few parameters
it is cheaper to carry their derivatives forward beside the state, and memory then stays flat in time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfilter.tracing.one_way import needs_reverse
from jaxfilter.tracing.programs import Program, attempt, trace


def forward_if_few(
    function: Callable[[], tuple[Float[Array, " time"], PyTree]], most: int
) -> tuple[Float[Array, " time"], PyTree]:
    """`function()`, differentiated forwards if at most `most` of the numbers that it closes over vary.

    It returns a vector, and a pytree of integers. A function that holds a rule which only reverse mode
    follows is differentiated as the caller asked.
    """
    return attempt(lambda: _with_rule(trace(function), most), function)


def _with_rule(program: Program, most: int) -> PyTree:
    plain = program._replace(constants={}, arguments=list(program.constants)).returning(program.outputs).run
    wrapped = jax.custom_jvp(lambda *values: plain(*values))

    def rule(values: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        varied = [values[i] for i in moving]
        directions = [changes[i] for i in moving]

        def at(varied: list[Array]) -> tuple[Array, list[Array]]:
            moved = dict(zip(moving, varied, strict=True))
            outputs = plain(*(moved.get(i, value) for i, value in enumerate(values)))
            return outputs[0], outputs

        def forwards() -> tuple[Array, list[Array]]:
            point, unravel = ravel_pytree(varied)
            slopes, outputs = jax.jacfwd(lambda point: at(unravel(point)), has_aux=True)(point)
            change = jnp.sum(slopes * ravel_pytree(directions)[0][None, :], axis=1)
            return change.astype(outputs[0].dtype), outputs

        def as_asked() -> tuple[Array, list[Array]]:
            return jax.jvp(at, (varied,), (directions,), has_aux=True)[1:]

        names = [list(program.constants)[i] for i in moving]
        cheaper = sum(map(jnp.size, varied)) <= most and not needs_reverse(program.equations, names)
        change, outputs = attempt(forwards, as_asked) if cheaper else as_asked()
        return outputs, [change, *(np.zeros(other.shape, jax.dtypes.float0) for other in outputs[1:])]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(program.tree, wrapped(*program.constants.values()))
