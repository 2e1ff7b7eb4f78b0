"""The sufficient statistics of one regression whose errors are a normal mixture, for one particle.

An observation has the residual r = s (d v + sqrt(v) z), where s is the scale, d the law's drift and v the
mixing variance. With h = 1 / s, the likelihood of n of them is proportional to

    h^n exp(-h² sum(r² / v) / 2 + h d sum(r)).

That is normal in the coefficients, and size-biased normal in h. The sums are kept about the particle's
current coefficients, because sums of raw squares would cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
# Lists of scalars become separate arrays under vmap, which XLA fuses better than small matrices.
Vector = list[Scalar]
Triangle = list[Vector]


class Statistics(NamedTuple):
    """Sums over time, for regressors x. The last two are kept only for a law with drift."""

    gram: Triangle
    """The lower triangle of sum(x x' / v)."""
    cross: Vector
    """sum(x r / v)."""
    squares: Scalar
    """sum(r² / v)."""
    regressors: Vector | None
    residuals: Scalar | None

    @classmethod
    def empty(cls, size: int, drifts: bool) -> "Statistics":
        """No observations of `size` regressors."""
        zero = jnp.zeros(())
        gram = [[zero] * (i + 1) for i in range(size)]
        return cls(gram, [zero] * size, zero, [zero] * size if drifts else None, zero if drifts else None)

    def add(self, x: Vector, residual: Scalar, variance: Scalar, counts: Array) -> "Statistics":
        """With one more observation, if it `counts`."""
        weight = jnp.where(counts, 1 / variance, 0.0)
        x, residual = [jnp.where(counts, a, 0.0) for a in x], jnp.where(counts, residual, 0.0)
        return Statistics(
            [[old + weight * x[i] * x[j] for j, old in enumerate(row)] for i, row in enumerate(self.gram)],
            [old + weight * a * residual for old, a in zip(self.cross, x, strict=True)],
            self.squares + weight * residual**2,
            None if self.regressors is None else [old + a for old, a in zip(self.regressors, x, strict=True)],
            None if self.residuals is None else self.residuals + residual,
        )

    def shift(self, change: Vector) -> "Statistics":
        """The same sums about coefficients that have moved by `change`."""
        size = range(len(change))
        pull = [dot([self.gram[max(i, j)][min(i, j)] for j in size], change) for i in size]
        cross = [old - a for old, a in zip(self.cross, pull, strict=True)]
        squares = jnp.maximum(self.squares - dot(change, self.cross) - dot(change, cross), 0.0)
        if self.regressors is None or self.residuals is None:
            return self._replace(cross=cross, squares=squares)
        return self._replace(
            cross=cross, squares=squares, residuals=self.residuals - dot(change, self.regressors)
        )


def dot(left: Vector, right: Vector) -> Scalar:
    """The sum of products, over the length of the shorter."""
    return sum((a * b for a, b in zip(left, right, strict=False)), jnp.zeros(()))


def draw_normal(precision: Triangle, linear: Vector, z: Vector) -> Vector:
    """Turn standard normal `z` into a draw with density proportional to exp(linear'b - b'precision b / 2)."""
    lower: Triangle = []
    inverses: Vector = []
    forward: Vector = []
    for i, row in enumerate(precision):
        lower.append([])
        for j in range(i):
            lower[i].append((row[j] - dot(lower[i], lower[j])) * inverses[j])
        inverses.append(1 / jnp.sqrt(row[i] - dot(lower[i], lower[i])))
        forward.append((linear[i] - dot(lower[i], forward)) * inverses[i])
    draw: Vector = []
    for i in reversed(range(len(z))):
        draw.insert(0, (forward[i] + z[i] - dot([row[i] for row in lower[i + 1 :]], draw)) * inverses[i])
    return draw
