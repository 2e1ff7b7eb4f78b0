"""Piecewise polynomials on uneven cells, continued by straight lines at both ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.numerics.polynomials import polynomials

DEGREE = 7

# Chebyshev-Lobatto points include both ends of a cell, so neighbouring polynomials meet.
_POINTS = (-np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)).tolist()
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_POINTS, increasing=True)).T.tolist()


def nodes(edges: Float[Array, " edge"]) -> Float[Array, " node"]:
    """The points at which `Piecewise.through` needs the function, in increasing order."""
    inner = edges[:-1, None] + jnp.diff(edges)[:, None] * (1 + jnp.array([_POINTS[:-1]])) / 2
    return jnp.concatenate([inner.ravel(), edges[-1:]])


class Piecewise(NamedTuple):
    """One function, or a batch of them along leading axes. The first and last cells are unbounded."""

    starts: Float[Array, "*batch padded"]
    centres: Float[Array, "*batch cell"]
    inverse_radii: Float[Array, "*batch cell"]
    coefficients: tuple[Float[Array, "*batch cell"], ...]

    @classmethod
    def through(
        cls, edges: Float[Array, " edge"], values: Float[Array, " node"], slopes: Float[Array, "2"]
    ) -> "Piecewise":
        """Interpolate `values` at `nodes(edges)`, and continue with `slopes` to the left and right."""
        by_cell = jnp.concatenate([values[:-1].reshape(-1, DEGREE), values[DEGREE::DEGREE, None]], axis=1)
        level = by_cell[:, :1]
        inner = jnp.matmul(by_cell - level, jnp.array(_TO_COEFFICIENTS), precision="highest")
        inner = jnp.concatenate([inner[:, :1] + level, inner[:, 1:]], axis=1)
        lines = jnp.stack([jnp.stack([values[0], values[-1]]), slopes], axis=1)
        lines = jnp.pad(lines, ((0, 0), (0, DEGREE - 1)))
        padding = 2 ** len(edges).bit_length() - len(edges) - 1
        return cls(
            jnp.pad(edges, (1, padding), constant_values=(-jnp.inf, jnp.inf)),
            jnp.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]]),
            jnp.pad(2 / jnp.diff(edges), 1, constant_values=1),
            tuple(jnp.concatenate([lines[:1], inner, lines[1:]]).T),
        )

    def __call__(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Evaluate at finite `x`, whose shape ends with the batch shape."""
        batch = self.starts.shape[:-1]
        member = jnp.broadcast_to(jnp.arange(int(np.prod(batch)), dtype=jnp.uint32).reshape(batch), x.shape)

        def place(column: Array, cell: Array) -> Array:
            return cell + member * column.shape[-1] if batch else cell

        def take(column: Array, cell: Array) -> Array:
            return column.ravel().at[place(column, cell)].get(mode="promise_in_bounds")

        size = self.starts.shape[-1]
        starts, fixed_x = jax.lax.stop_gradient((self.starts, x))

        def narrow(cell: Array, stride: Array) -> tuple[Array, None]:
            return jnp.where(fixed_x >= take(starts, cell + stride), cell + stride, cell), None

        # Unrolling this binary search is slower: XLA repeats the earlier steps inside each later one.
        strides = jnp.array([size >> k for k in range(1, size.bit_length())], jnp.uint32)
        cell = jax.lax.scan(narrow, jnp.zeros(x.shape, jnp.uint32), strides)[0]
        local = (x - take(self.centres, cell)) * take(self.inverse_radii, cell)
        return polynomials([column.ravel() for column in self.coefficients], place(self.centres, cell), local)
