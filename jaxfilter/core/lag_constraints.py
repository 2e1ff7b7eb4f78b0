"""Constraints on the coefficients of lags, and on the loadings of factors."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.core.constraints import Constraint
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul

# A stable matrix has died away after so many squarings, unless a root is within 1e-12 of the unit circle.
_SQUARINGS = 45


def _array(value: ArrayLike) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, float)


@dataclasses.dataclass(frozen=True)
class LagPolynomial(Constraint):
    """The coefficients c of 1 + sign (c₁ z + c₂ z² + ...), whose roots lie outside the unit circle.

    The coordinates are the inverse hyperbolic tangents of the partial autocorrelations (Jones 1980).
    """

    sign: int

    def _partials(self, value: Any) -> list[Any]:
        """The Durbin-Levinson recursion, backwards."""
        rest, found = -self.sign * value, []
        while len(rest):
            found.append(last := rest[-1])
            rest = (rest[:-1] + last * rest[:-1][::-1]) / ((1 - last) * (1 + last))
        return found[::-1]

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        array = _array(value)
        with np.errstate(all="ignore"):
            xp = jnp if isinstance(array, jax.Array) else np
            return array.ndim == 1 and (abs(xp.asarray(self._partials(array))) < 1).all()

    def constrain(self, free: Float[Array, " p"]) -> Float[Array, " p"]:
        partials = jnp.tanh(free)
        found = partials[:1]
        for k in range(1, len(free)):
            found = jnp.concatenate([found - partials[k] * found[::-1], partials[k : k + 1]])
        return -self.sign * found

    def unconstrain(self, value: ArrayLike) -> Float[Array, " p"]:
        return jnp.arctanh(jnp.stack(self._partials(as_float(value))))

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        # The extremes are among the polynomials whose roots are all 1 or -1.
        order = shape[0]
        corners = [self.sign * np.poly([1.0] * k + [-1.0] * (order - k))[1:] for k in range(order + 1)]
        return np.min(corners, axis=0), np.max(corners, axis=0)

    def __str__(self) -> str:
        kind, sign = ("stationary", "-") if self.sign < 0 else ("invertible", "+")
        return f"{kind}, with all roots of 1 {sign} c1 z {sign} c2 z^2 {sign} ... outside the unit circle"


def companion(coefficients: Float[ArrayLike, "p k k"]) -> Any:
    """The transition matrix of a vector autoregression, whose state is its last p values."""
    xp = jnp if isinstance(coefficients, jax.Array) else np
    order, size, _ = np.shape(coefficients)
    top = xp.transpose(coefficients, (1, 0, 2)).reshape(size, -1)  # type: ignore[arg-type]
    return xp.concatenate([top, xp.eye((order - 1) * size, order * size)])


@dataclasses.dataclass(frozen=True)
class StableMatrices(Constraint):
    """The matrices of a stationary vector autoregression, one for each lag.

    They are their own coordinates, because a map onto the stable ones would depend on the series' units. The
    stationary density of the first state falls to zero at the boundary, which keeps a search inside.
    """

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        array = _array(value)
        if array.ndim != 3 or array.shape[1] != array.shape[2]:
            return False
        if isinstance(array, jax.Array):  # Not every device has eigenvalues.
            power = lax.fori_loop(0, _SQUARINGS, lambda _, x: matmul(x, x), companion(array))
            return jnp.all(jnp.abs(power) < 1e-6)
        return np.isfinite(array).all() and np.abs(np.linalg.eigvals(companion(array))).max() < 1

    def constrain(self, free: Float[Array, "p k k"]) -> Float[Array, "p k k"]:
        return free

    def unconstrain(self, value: ArrayLike) -> Float[Array, "p k k"]:
        return as_float(value)

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        return -math.inf, math.inf

    def _log_jacobian(self, free: Float[Array, "p k k"]) -> Float[Array, ""]:
        return jnp.zeros(())

    def _transformed(self, shape: tuple[int, ...]) -> bool:
        return False

    def __str__(self) -> str:
        return "stationary, with all eigenvalues of the companion matrix inside the unit circle"


@dataclasses.dataclass(frozen=True)
class Loadings(Constraint):
    """A matrix that is zero above a positive diagonal, which no rotation or change of sign preserves.

    The coordinates are its other elements, row by row, with logarithms on the diagonal.
    """

    columns: int = 1

    def for_owner(self, owner: Any) -> Constraint:
        return Loadings(owner.num_factors)

    def _places(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of `size` coordinates."""
        return np.tril_indices((size + math.comb(self.columns, 2)) // self.columns, 0, self.columns)

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        array = _array(value)
        if array.ndim != 2 or not len(array) >= array.shape[1] == self.columns:
            return False
        free = np.tri(len(array), self.columns, dtype=bool)
        return ((abs(array) < math.inf) & (free | (array == 0))).all() & (array.diagonal() > 0).all()

    def constrain(self, free: Float[Array, " n"]) -> Float[Array, "series factors"]:
        rows, columns = self._places(len(free))
        values = jnp.where(rows == columns, jnp.exp(jnp.where(rows == columns, free, 0.0)), free)
        return jnp.zeros((rows[-1] + 1, self.columns)).at[rows, columns].set(values)

    def unconstrain(self, value: ArrayLike) -> Float[Array, " n"]:
        rows, columns = np.tril_indices(np.shape(value)[0], 0, self.columns)
        values = as_float(value)[rows, columns]
        return jnp.where(rows == columns, jnp.log(jnp.where(rows == columns, values, 1.0)), values)

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        return np.where(np.eye(shape[0], shape[1], dtype=bool), 0.0, -math.inf), math.inf

    def _log_jacobian(self, free: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.sum(free, where=self._transformed(free.shape))

    def _transformed(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.equal(*self._places(shape[0]))

    def __str__(self) -> str:
        return "a matrix with a row for each series, which is zero above a positive diagonal"


stationary: Constraint = LagPolynomial(-1)
invertible: Constraint = LagPolynomial(1)
