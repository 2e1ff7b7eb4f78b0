"""Parameter constraints, each with a smooth map from an unconstrained space."""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul


class Constraint(abc.ABC):
    """A set of allowed values. Its `str` completes the sentence 'The parameter must be ...'."""

    @abc.abstractmethod
    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        """Whether the whole of `value` is allowed. NumPy input is judged in NumPy, also while tracing."""

    @abc.abstractmethod
    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """The natural value for unconstrained coordinates."""

    @abc.abstractmethod
    def unconstrain(self, value: ArrayLike) -> Float[Array, "..."]:
        """The unconstrained coordinates of a natural value; not finite on the boundary."""

    @abc.abstractmethod
    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest value of each element, taken alone, of a value of `shape`."""

    def for_owner(self, owner: object) -> "Constraint":
        """The constraint as it applies in the module `owner`, on whose static settings it may depend."""
        return self

    def _transformed(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "..."] | bool:
        """Which of the coordinates, of this `shape`, have no units and a boundary at infinity."""
        return self != real

    def _independent(self, value: Float[Array, "..."]) -> Float[Array, " k"]:
        """The elements that determine the rest, and to which a density of the value refers."""
        return value.ravel()

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, ""]:
        """The log of the volume of independent elements for a unit volume of coordinates."""
        matrix = jax.jacfwd(lambda v: self._independent(self.constrain(v.reshape(free.shape))))(free.ravel())
        return jnp.linalg.slogdet(matrix)[1]

    def for_start(self, value: ArrayLike) -> "Constraint":
        """The constraint within which an estimator moves from the starting `value`."""
        return self

    def _for_climbing(self) -> "Constraint":
        """The same set, in coordinates along which every boundary is approached exponentially."""
        return self


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Every element lies between two ends, which may be infinite."""

    low: float
    high: float
    includes_low: bool = False
    includes_high: bool = False

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        above = array >= self.low if self.includes_low else array > self.low
        below = array <= self.high if self.includes_high else array < self.high
        return (above & below).all()

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        if math.isfinite(self.low):
            return self.low + jnp.exp(free)
        return self.high - jnp.exp(-free) if math.isfinite(self.high) else free

    def unconstrain(self, value: ArrayLike) -> Float[Array, "..."]:
        value = as_float(value)
        if math.isfinite(self.low) and math.isfinite(self.high):
            return jnp.log(value - self.low) - jnp.log(self.high - value)
        if math.isfinite(self.low):
            return jnp.log(value - self.low)
        return -jnp.log(self.high - value) if math.isfinite(self.high) else value

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, ""]:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return jnp.sum(math.log(self.high - self.low) - jax.nn.softplus(free) - jax.nn.softplus(-free))
        return jnp.sum(free) * (math.isfinite(self.low) - math.isfinite(self.high))

    def __str__(self) -> str:
        if self.high == math.inf:
            if self.low == -math.inf:
                return "finite"
            return f"finite and {'at least' if self.includes_low else 'greater than'} {self.low:g}"
        opening, closing = "[" if self.includes_low else "(", "]" if self.includes_high else ")"
        return f"in {opening}{self.low:g}, {self.high:g}{closing}"


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """A variance, or a symmetric positive semi-definite matrix.

    The coordinates are the log deviations and then the lower triangle of a Cholesky factor with unit
    diagonal, whose rows are normalised to give the correlations. They do not depend on the data's units.
    """

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        xp = jnp if isinstance(value, jax.Array) else np
        matrix = xp.atleast_2d(value)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            return False
        finite = xp.isfinite(matrix).all()
        matrix = xp.where(finite, matrix, 0)
        scale = xp.sqrt(xp.where(xp.diagonal(matrix) == 0, 1, xp.abs(xp.diagonal(matrix))))
        scaled = matrix / xp.outer(scale, scale)
        # Asymmetry as small as a finite-difference step passes; models use the symmetric part.
        symmetric = (xp.abs(scaled - scaled.T) <= 1e-3).all()
        rounding = 16 * len(matrix) * xp.finfo(scaled.dtype).eps
        return finite & symmetric & (xp.linalg.eigvalsh((scaled + scaled.T) / 2)[0] >= -rounding)

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        if free.ndim == 0:
            return jnp.exp(2 * free)
        size = (math.isqrt(8 * free.size + 1) - 1) // 2
        factor = jnp.eye(size).at[np.tril_indices(size, -1)].set(free[size:])
        factor = factor * (jnp.exp(free[:size]) / jnp.linalg.norm(factor, axis=1))[:, None]
        return matmul(factor, factor.T)

    def unconstrain(self, value: ArrayLike) -> Float[Array, "..."]:
        value = as_float(value)
        if value.ndim == 0:
            return jnp.log(value) / 2
        factor = jnp.linalg.cholesky(value)
        slopes = (factor / jnp.diagonal(factor)[:, None])[np.tril_indices(len(value), -1)]
        return jnp.concatenate([jnp.log(jnp.diagonal(value)) / 2, slopes])

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        return np.where(np.eye(shape[0], dtype=bool) if shape else True, 0.0, -math.inf), math.inf

    def _independent(self, value: Float[Array, "..."]) -> Float[Array, " k"]:
        return value[np.tril_indices(len(value))] if value.ndim else value[None]

    def _for_climbing(self) -> Constraint:
        return PartialCorrelations()

    def __str__(self) -> str:
        return "a non-negative variance or a symmetric positive semi-definite matrix"


@dataclasses.dataclass(frozen=True)
class PartialCorrelations(Covariance):
    """The coordinates are the log deviations, and the inverse tanh of each correlation given earlier series.

    The matrix turns singular as any one of them goes to infinity (Lewandowski, Kurowicka and Joe 2009).
    """

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        if free.ndim == 0:
            return super().constrain(free)
        size = (math.isqrt(8 * free.size + 1) - 1) // 2
        angles = jnp.zeros((size, size)).at[np.tril_indices(size, -1)].set(free[size:])
        spent = jnp.logaddexp(angles, -angles) - math.log(2)
        factor = (jnp.tanh(angles) + jnp.eye(size)) * jnp.exp(
            free[:size, None] + spent - spent.cumsum(axis=1)
        )
        return matmul(factor, factor.T)

    def unconstrain(self, value: ArrayLike) -> Float[Array, "..."]:
        value = as_float(value)
        if value.ndim == 0:
            return super().unconstrain(value)
        # An estimate may be singular to within rounding, and must serve as a start.
        variances, rounding = jnp.diagonal(value), 32 * len(value) * jnp.finfo(value.dtype).eps
        factor = jnp.linalg.cholesky(value + jnp.diag(rounding * variances))
        left = jnp.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1]
        rows, columns = np.tril_indices(len(value), -1)
        angles = jnp.arcsinh(factor[rows, columns] / jnp.sqrt(left[rows, columns + 1]))
        return jnp.concatenate([jnp.log(variances) / 2, angles])


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Probabilities that sum to one along the last axis; the coordinates are log odds against the last."""

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        return array.ndim > 0 and (array >= 0).all() & (abs(array.sum(axis=-1) - 1) < 1e-5).all()

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jax.nn.softmax(jnp.concatenate([free, jnp.zeros_like(free[..., :1])], axis=-1))

    def unconstrain(self, value: ArrayLike) -> Float[Array, "..."]:
        logs = jnp.log(as_float(value))
        return logs[..., :-1] - logs[..., -1:]

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, ""]:
        return jnp.sum(jax.nn.log_softmax(jnp.concatenate([free, jnp.zeros_like(free[..., :1])], axis=-1)))

    def __str__(self) -> str:
        return "non-negative and sum to 1 along its last axis"


def interval(low: float, high: float, *, closed: str = "neither") -> Constraint:
    """The constraint that a parameter lie between `low` and `high`.

    Args:
        low: The lower end.
        high: The upper end.
        closed: The ends that are included: "neither", "left", "right" or "both".

    Example:
        >>> import jaxfilter as jf
        >>> class Persistent(jf.models.StochasticVolatility):
        ...     phi: float = jf.param(jf.interval(0.5, 1))
        ...
        >>> print(Persistent(phi=0.9, sigma=0.3, beta=1.0).phi)  # 0.4 would be a ValueError
        0.9
    """
    if closed not in ("neither", "left", "right", "both"):
        raise ValueError(f"closed must be 'neither', 'left', 'right' or 'both', not {closed!r}.")
    if not low < high:
        raise ValueError(f"An interval needs low < high, but got {low} and {high}.")
    includes_low = closed in ("left", "both") and math.isfinite(low)
    includes_high = closed in ("right", "both") and math.isfinite(high)
    return Interval(float(low), float(high), includes_low, includes_high)


real = interval(-math.inf, math.inf)
positive = interval(0, math.inf)
non_negative = interval(0, math.inf, closed="left")
covariance: Constraint = Covariance()
simplex: Constraint = Simplex()
