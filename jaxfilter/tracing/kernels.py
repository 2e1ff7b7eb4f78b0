"""Compiles a loop of small operations, with its gradient, as one CPU kernel.

XLA runs each operation of a loop as a call of its own, which costs far more than the arithmetic on a few
dozen numbers. A hint makes it compile the whole loop instead. The hint is no stable interface, and a program
that XLA cannot take whole fails to compile. So it is given only on the versions, and for the operations, that
are known to work. Without it the numbers are the same.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

from jaxfilter.tracing.programs import attempt, trace

_KNOWN_VERSIONS = ("0.10.2",)
# XLA hands a reduction of this many numbers to a library, which a kernel cannot call.
LIBRARY_REDUCTION = 4096
_REDUCTIONS = frozenset({"argmax", "reduce_and", "reduce_or", "reduce_sum"})
_OTHERS = frozenset(
    """abs add add_any and broadcast_in_dim closed_call concatenate cond convert_element_type copy
    custom_jvp_call div dynamic_slice dynamic_update_slice empty2 eq ge gt integer_pow iota jit le log lt max
    mul ne neg not or pad remat2 reshape scan select_n sign slice split sqrt square squeeze stop_gradient
    sub transpose""".split()  # noqa: SIM905
)


def in_one_kernel(
    function: Callable[..., tuple[Float[Array, ""], PyTree]], *args: PyTree
) -> tuple[Float[Array, ""], PyTree]:
    """`function(*args)`, of which only the first result has a derivative.

    It closes over no traced value, and the default float type can hold all its arguments and results.
    """
    args = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), args)  # a weak type would cost a second trace
    program = trace(function, *args)

    def flat(*values: Array) -> PyTree:
        return program.run(*values)

    wrapped = jax.custom_jvp(lambda *values: _kernel(jax.jit(flat), values))

    def rule(values: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}
        both = jax.jit(jax.value_and_grad(flat, tuple(moving), has_aux=True))
        (value, rest), slopes = _kernel(both, values)
        change = sum(jnp.sum(slope * each) for slope, each in zip(slopes, moving.values(), strict=True))
        # A derivative of this rule must not find one in the other results either.
        return (value, lax.stop_gradient(rest)), (change, jax.tree.map(_no_change, rest))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*jax.tree.leaves(args))


def _no_change(value: Array) -> Any:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _kernel(jitted: Any, values: Sequence[Array]) -> PyTree:
    """`jitted(*values)`. A transformation would change the operations, so none is let near the hint."""
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values]

    # XLA aborts if a kernel turns out not to use an argument. So there is only one, which reaches the result.
    # That is a pair, because a lone array may be shared out among threads, which a kernel cannot do.
    @jax.jit
    def packed(numbers: Array) -> tuple[Array, Array]:
        return _pack(jitted(*_unpack(numbers, shapes))), numbers[:1]

    def hinted(*values: Array) -> PyTree:
        from jax.experimental.xla_metadata import set_xla_metadata

        found = set_xla_metadata(packed(_pack(values)), xla_cpu_small_call="true", inlineable="false")
        return _unpack(jnp.concatenate(found), jitted.eval_shape(*values))

    whole = custom_vmap(lambda *values: lax.platform_dependent(*values, cpu=hinted, default=jitted))

    @whole.def_vmap
    def batch(size: int, batched: Sequence[bool], *values: Array) -> tuple[PyTree, PyTree]:
        def member(own: Sequence[Array | None]) -> PyTree:
            return whole(
                *(shared if mine is None else mine for mine, shared in zip(own, values, strict=True))
            )

        members = [value if each else None for value, each in zip(values, batched, strict=True)]
        together = jax.vmap(jitted, tuple(0 if each else None for each in batched))
        found = lax.platform_dependent(
            cpu=lambda: lax.map(member, members), default=lambda: together(*values)
        )
        return found, jax.tree.map(lambda _: True, found)

    def plain(*values: Array) -> PyTree:
        # A function and its derivative rule must be batched alike: all results, and along their first axis.
        never = jnp.any(jnp.concatenate([jnp.ravel(value)[:0].astype(bool) for value in values]))
        return jax.tree.map(lambda found: jnp.where(never, jnp.zeros_like(found), found), jitted(*values))

    guarded = jax.custom_jvp(lambda *values: whole(*values))
    guarded.defjvp(lambda values, changes: jax.jvp(plain, values, changes))

    def if_possible() -> PyTree:
        possible = jaxlib.__version__ in _KNOWN_VERSIONS and _fits(jitted.trace(*values).jaxpr.eqns)
        return guarded(*values) if possible else plain(*values)

    return attempt(if_possible, lambda: plain(*values))


def _pack(tree: PyTree) -> Float[Array, " n"]:
    return lax.concatenate(
        [lax.reshape(leaf, (leaf.size,)).astype(float) for leaf in jax.tree.leaves(tree)], 0
    )


def _unpack(numbers: Float[Array, " n"], like: PyTree) -> PyTree:
    leaves, tree = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [lax.slice(numbers, (end - x.size,), (end,)) for x, end in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(
        tree, [p.reshape(x.shape).astype(x.dtype) for p, x in zip(parts, leaves, strict=True)]
    )


def _fits(equations: Sequence[JaxprEqn]) -> bool:
    for equation in equations:
        name = equation.primitive.name
        if name in _REDUCTIONS:
            if math.prod(equation.invars[0].aval.shape) >= LIBRARY_REDUCTION:  # type: ignore[attr-defined]
                return False
        elif name not in _OTHERS or not all(_fits(inner.eqns) for inner in jaxprs_in_params(equation.params)):
            return False
    return True
