"""Bisection, and Newton's method for small square systems."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.numerics.stacks import select

System = Callable[[Float[Array, " n"]], Float[Array, " n"]]

_MOST_TRIALS = 200


def solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """The solution of a linear system, which is not finite if the matrix is singular."""
    if len(vector) == 1:
        return vector / matrix[0]
    if len(vector) == 2:
        (a, b), (c, d) = matrix
        return jnp.stack([d * vector[0] - b * vector[1], a * vector[1] - c * vector[0]]) / (a * d - b * c)
    return jnp.linalg.solve(matrix, vector)


def determinant(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The determinant of a square matrix."""
    return matrix[0, 0] if len(matrix) == 1 else jnp.linalg.det(matrix)


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> tuple[Array, Array]:
    """Narrow, elementwise, a bracket at whose first end `holds` is true and at whose second it is false."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return select(holds(middle), (middle, ends[1]), (ends[0], middle))

    return lax.fori_loop(0, steps, halve, (inside, outside))


def newton_step(gap: System, x: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """The squared size of `gap(x)`, and what Newton's method takes from `x`."""
    slope, value = jax.jacfwd(lambda x: (gap(x),) * 2, has_aux=True)(x)
    return jnp.sum(value**2), solve(slope, value)


def newton(gap: System, guess: Float[Array, " n"], steps: int) -> Float[Array, " n"]:
    """A root of `gap` by a fixed number of full steps, through which gradients pass."""
    return lax.fori_loop(0, steps, lambda _, x: x - newton_step(gap, x)[1], guess)


def damped_newton(gap: System, guess: Float[Array, " n"]) -> Float[Array, " n"]:
    """A candidate for a root of `gap`, with no gradient, from a guess that may be far off."""
    return descend(lambda x: newton_step(gap, x), guess)


def descend(propose: Callable[[Array], tuple[Array, Array]], guess: Float[Array, " n"]) -> Float[Array, " n"]:
    """Lower the size that `propose(x)` gives with a step to subtract, halving each step until it helps."""

    def attempt(carry: PyTree) -> PyTree:
        count, x, size, step = carry
        new_size, new_step = lax.stop_gradient(propose(x - step))
        better = (new_size < size) & jnp.isfinite(new_step).all()
        return count + 1, *select(better, (x - step, new_size, new_step), (x, size, step / 2))

    def moving(carry: PyTree) -> Bool[Array, ""]:
        count, x, _, step = carry
        return (count < _MOST_TRIALS) & jnp.any(jnp.abs(step) > 8 * jnp.finfo(x.dtype).eps * jnp.abs(x))

    guess = lax.stop_gradient(guess)
    return lax.while_loop(moving, attempt, (jnp.zeros((), int), guess, *lax.stop_gradient(propose(guess))))[1]


def confirm(
    function: System, target: Float[Array, " n"], candidate: Float[Array, " n"], stand_in: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""], Bool[Array, ""]]:
    """A candidate for a simple root of `function(x) = target`, made differentiable.

    Returns the root, the absolute determinant of the Jacobian there, and whether it is a root. If not, the
    first two are `stand_in` and 1, so that gradients stay finite.
    """
    candidate, stand_in = lax.stop_gradient((candidate, stand_in))
    value, slope = lax.stop_gradient((function(candidate), jax.jacfwd(function)(candidate)))
    size = jnp.abs(target) + jnp.sum(jnp.abs(slope) * (jnp.abs(candidate) + jnp.abs(stand_in))[None], axis=1)
    close = jnp.abs(value - target) <= jnp.finfo(value.dtype).eps ** 0.5 * size
    genuine = jnp.all(close & jnp.isfinite(size)) & (determinant(slope) != 0)

    def jacobian(x: Array) -> Array:
        return jnp.where(genuine, jax.jacfwd(function)(x), jnp.eye(len(x)))

    # Newton's step from a root has the root's first derivative, and a further step has its second too.
    x = jnp.where(genuine, candidate, stand_in)
    for _ in range(2):
        x = x - solve(jacobian(x), jnp.where(genuine, function(x) - target, 0.0))
    return x, jnp.abs(determinant(jacobian(x))), genuine
