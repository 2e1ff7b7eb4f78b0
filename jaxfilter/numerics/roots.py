"""Roots of small square systems, with gradients by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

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


def damped_newton(gap: System, guess: Float[Array, " n"]) -> Float[Array, " n"]:
    """A candidate for a root of `gap`, with no gradient. A step is halved until it is finite and helps."""

    def newton(x: Array) -> tuple[Array, Array]:
        value, slope = lax.stop_gradient((gap(x), jax.jacfwd(gap)(x)))
        return jnp.sum(value**2), solve(slope, value)

    def attempt(carry: PyTree) -> PyTree:
        count, x, size, step = carry
        new_size, new_step = newton(x - step)
        better = (new_size < size) & jnp.isfinite(new_step).all()
        kept = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (x - step, new_size, new_step), (x, size, step / 2)
        )
        return count + 1, *kept

    def moving(carry: PyTree) -> Bool[Array, ""]:
        count, x, _, step = carry
        return (count < _MOST_TRIALS) & jnp.any(jnp.abs(step) > 8 * jnp.finfo(x.dtype).eps * jnp.abs(x))

    guess = lax.stop_gradient(guess)
    return lax.while_loop(moving, attempt, (jnp.zeros((), int), guess, *newton(guess)))[1]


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
