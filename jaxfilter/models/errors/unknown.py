"""Error laws of unknown shape, estimated under a penalty (Ng 2012, sections 3.3 to 3.5)."""

import itertools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core.constraints import interval, non_negative, positive
from jaxfilter.core.parameters import as_leaf, check_value, param
from jaxfilter.core.penalty import Penalised
from jaxfilter.core.standard_masses import StandardMasses
from jaxfilter.distributions.masses import KernelMixture, PointMasses
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.models.errors.base import ErrorLaw
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import as_span, require_count
from jaxfilter.tracing import is_traced

# The weights that `fit` chooses among. The first of each serves until then, and in a batch of fits.
_CANDIDATES = {"flexibility": (1.0, 0.25, 4.0, 16.0), "tail_decay": (0.5, 1.5)}
_RANGES = {
    "flexibility": positive,
    "tail_decay": non_negative,
    "balance": interval(0, 1, closed="both"),
    "pseudo_count": non_negative,
}
_MAX_POINTS = 512


class _Unknown(ErrorLaw, Penalised):
    """Masses on an even grid, which give the error a mean of 0 and a variance of 1."""

    flexibility: float
    tail_decay: float
    balance: float
    pseudo_count: float
    num_points: int = eqx.field(static=True)
    span: tuple[float, float] = eqx.field(static=True)
    bandwidth: float | None = eqx.field(static=True)
    open_weights: tuple[str, ...] = eqx.field(static=True)
    """The weights that `fit` has yet to choose."""
    masses: Float[Array, " n"] = param(StandardMasses())

    def _set_up(
        self, num_points: int, span: Any, bandwidth: float | None, masses: Any, **weights: Any
    ) -> None:
        self.num_points, self.span, self.bandwidth = int(num_points), span, bandwidth
        self.open_weights = tuple(name for name in _CANDIDATES if weights[name] is None)
        for name, value in weights.items():
            value = as_leaf(_CANDIDATES[name][0] if name in self.open_weights else value)
            check_value(self, name, _RANGES[name], value)
            if np.ndim(value):
                raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}.")
            setattr(self, name, value)

        constraint, points = StandardMasses().for_owner(self), self.points
        least = -points[points <= 0].max() * points[points > 0].min()
        if not 1.01 * least < constraint.variance < -0.99 * points[0] * points[-1]:
            remedy = "Widen the span." if constraint.variance > 1.01 * least else "Use a finer grid."
            raise ValueError(
                f"No masses on {num_points} points over {span} give a mean of 0 and a variance of 1. "
                + remedy
            )
        if masses is None:
            with jax.ensure_compile_time_eval():
                masses = constraint.tilted(as_float(-3 * np.log1p(points**2 / 3)))
        self.masses = masses

    @property
    def points(self) -> Float[np.ndarray, " n"]:
        """The grid, in units of the error's standard deviation."""
        return np.linspace(*self.span, self.num_points)

    def centre_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def _penalty(self) -> Float[Array, ""]:
        """Equation 3.27, with the sign that makes its second term a penalty, and the pseudo-counts."""
        masses, points, count = as_float(self.masses), as_float(self.points), self.num_points
        bends, mean = jnp.diff(masses, 2), jnp.sum(masses * points)
        roughness = (jnp.sum(bends**2) + jnp.sum(bends[1:] * bends[:-1])) / 3
        quadratic = count**3 * roughness / self.flexibility**2 + (jnp.sum(masses) ** 2 + mean**2) / count
        tails = jnp.sum(masses * jnp.exp(self.tail_decay * jnp.abs(points - mean)))
        barrier = -self.pseudo_count * jnp.sum(jnp.log(jnp.where(self.pseudo_count > 0, count * masses, 1.0)))
        return self.balance * quadratic / 2 + (1 - self.balance) * tails + barrier

    def _penalty_weights(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("flexibility", "tail_decay", "balance")}

    def _penalty_candidates(self) -> list[Self]:
        grid = itertools.product(*(_CANDIDATES[name] for name in self.open_weights))
        settings = {name: getattr(self, name) for name in ("span", "masses", *_RANGES)}
        settings |= {} if self.bandwidth is None else {"bandwidth": self.bandwidth}
        make: Any = type(self)
        return [
            make(self.num_points, **settings | dict(zip(self.open_weights, values, strict=True)))
            for values in grid
        ]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.flexibility):
            return eqx.tree_pformat(self)
        shown = {"num_points": self.num_points, "span": self.span, "bandwidth": self.bandwidth}
        shown |= {name: float(getattr(self, name)) for name in _RANGES if name not in self.open_weights}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items() if v is not None)})"


def _checked_grid(num_points: int, span: Any) -> tuple[float, float]:
    require_count("num_points", num_points, 5, _MAX_POINTS)
    if (ends := as_span(span)) is None:
        raise TypeError("span must be a pair of numbers such as (-6, 6), not None.")
    return ends


class UnknownMasses(_Unknown):
    """An error of unknown shape: `masses` at the `points` of an even grid, for `ErrorGrid` and `jf.fit`.

    The masses always give a mean of 0 and a variance of 1. That identifies the state's level, and makes the
    model's noise scale the standard deviation of its noise. `fit` maximises the likelihood less Ng's penalty
    (Ng 2012, equation 3.27), and chooses each weight that is None by the score of held-out observations.

    That leaves `num_points - 3` free numbers; Ng constrains only the sum. For N masses g at points e the
    penalty is `omega / 2 g'H(lambda)g + (1 - omega) sum(g exp(c |e|)) - pseudo_count sum(log(N g))`, with the
    sign that makes the second term a penalty.

    Lambda is chosen from 0.25, 1, 4 and 16 and c from 0.5 and 1.5, in one batch of 32 fits: each quarter of
    the series in turn is marked as missing, and scored by its one-step log predictive density. `fit.model`
    keeps the choice, so the refits of `backtest` and `forecast_bands` reuse it. In `study`, and for fewer
    than 20 observations, None means 1 and 0.5.

    Standard errors count the penalty as prior information, and `profile` follows the penalised likelihood.
    `sample_posterior` and `learn` take the prior on the masses in its place. The observation has no density
    given the state, though its forecasts have one. So beside `ErrorGrid` only the extended and unscented
    Kalman filters serve it, by its moments.

    Args:
        num_points: The size of the grid.
        span: Its first and last point, in standard deviations.
        masses: Starting values; by default shaped like a t distribution with 5 degrees of freedom.
        flexibility: Ng's lambda. A smaller value gives smoother masses.
        tail_decay: Ng's c. A mass costs exp(c |point|).
        balance: Ng's omega, the share of the penalty that is for roughness and not for the tails.
        pseudo_count: The fraction of an observation credited to each point, which keeps its mass above zero.
            At 0 the penalty is exactly Ng's. Masses that then vanish are reported as a flat direction.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> law = jf.errors.UnknownMasses(5, span=(-3.0, 3.0))
        >>> print(np.round(law.points, 1), f"{law.masses @ law.points**2:.2f}")
        [-3.  -1.5  0.   1.5  3. ] 1.00
    """

    def __init__(
        self,
        num_points: int = 21,
        *,
        span: tuple[float, float] = (-6.0, 6.0),
        masses: ArrayLike | None = None,
        flexibility: float | None = None,
        tail_decay: float | None = None,
        balance: float = 0.3,
        pseudo_count: float = 0.01,
    ) -> None:
        weights = {"flexibility": flexibility, "tail_decay": tail_decay, "balance": balance}
        self._set_up(
            num_points, _checked_grid(num_points, span), None, masses, **weights, pseudo_count=pseudo_count
        )

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return Shifted(PointMasses(as_float(self.points), as_float(self.masses)), loc, scale)


class UnknownMixture(_Unknown):
    """An error of unknown shape: a mixture of normals with `masses` at even `points` (Ng 2012, section 3.5).

    It has a smooth density, so any filter can serve it. It is standardised, penalised and fitted as
    `UnknownMasses` is.

    Args:
        num_points: The number of normals.
        span: The first and last of their means, in standard deviations of the error.
        bandwidth: The deviation of each normal, between 0 and 1: by default 0.6 of the spacing, and at most
            0.7.
        masses: Starting values for their weights.
        flexibility: A smaller value gives smoother masses. With None, `fit` chooses it.
        tail_decay: A larger value thins the tails. With None, `fit` chooses it.
        balance: The share of the penalty that is for roughness and not for the tails.
        pseudo_count: The fraction of an observation credited to each point, which keeps its mass above zero.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.UnknownMixture(9, span=(-4.0, 4.0))
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().stddev():.2f}")
        1.00
    """

    def __init__(
        self,
        num_points: int = 15,
        *,
        span: tuple[float, float] = (-5.0, 5.0),
        bandwidth: float | None = None,
        masses: ArrayLike | None = None,
        flexibility: float | None = None,
        tail_decay: float | None = None,
        balance: float = 0.3,
        pseudo_count: float = 0.01,
    ) -> None:
        span = _checked_grid(num_points, span)
        if bandwidth is None:
            bandwidth = round(min(0.6 * (span[1] - span[0]) / (num_points - 1), 0.7), 4)
        if not 0 < bandwidth < 1:
            raise ValueError(
                f"bandwidth must be between 0 and 1, the error's own deviation, not {bandwidth}."
            )
        weights = {"flexibility": flexibility, "tail_decay": tail_decay, "balance": balance}
        self._set_up(num_points, span, float(bandwidth), masses, **weights, pseudo_count=pseudo_count)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        parts = (as_float(part) for part in (self.points, self.masses, self.bandwidth))
        return Shifted(KernelMixture(*parts), loc, scale)
