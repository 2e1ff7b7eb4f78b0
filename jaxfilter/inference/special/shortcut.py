"""The short-cut estimator of the stable local level (McCulloch 2021, section 10)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.stable import Stable
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.mle.fitting import fit
from jaxfilter.models.moments import scalar_series
from jaxfilter.models.robust_moments import typical_size
from jaxfilter.models.stable import StableLocalLevel
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import compiled

_LEAST_ALPHA = 1.02
_LEAST_DIFFERENCES = 5


class ShortcutEstimate(NamedTuple):
    """The model at the estimate, and the stable scales of the differences at lags 1 and 2.

    It is the result of `shortcut_estimate` (McCulloch 2021, section 10).

    Attributes:
        model: The `StableLocalLevel` at the estimate.
        difference_scales: The stable scales of the differences at lags 1 and 2.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> estimate = jf.shortcut_estimate(jf.data.nile(), skewed=False)
        >>> print(np.round(estimate.difference_scales, -1))
        [120. 130.]
    """

    model: StableLocalLevel
    difference_scales: tuple[float, float]
    std_errors: dict[str, float]
    """Of `alpha`, `lag_1_scale` and `lag_2_scale`, raised for the overlap of the differences."""


@compiled
@jax.value_and_grad
def _loss(point: Float[Array, " 2"], changes: Float[Array, " n"]) -> Float[Array, ""]:
    seen = ~jnp.isnan(changes)
    densities = Stable(point[0], 0.0, 0.0, jnp.exp(point[1])).log_prob(jnp.where(seen, changes, 0.0))
    return -jnp.sum(jnp.where(seen, densities, 0.0))


def _fit_changes(values: np.ndarray, lag: int, alpha: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The exponent and the scale of a symmetric stable law for the changes, and their standard errors."""
    from scipy.optimize import minimize

    changes = np.append(values[lag:] - values[:-lag], [np.nan] * lag)
    seen = changes[~np.isnan(changes)]
    if len(seen) < _LEAST_DIFFERENCES or np.mean(seen == 0) >= 0.5:
        raise ValueError(
            f"The short-cut needs at least {_LEAST_DIFFERENCES} differences at lag {lag}, most of them not "
            f"zero. There are {len(seen)}, of which {np.sum(seen == 0)} are zero."
        )
    unit = typical_size(seen)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss(as_float(point), as_float(changes / unit))
        return float(value) / len(seen), np.asarray(gradient, np.float64) / len(seen)

    # At 2 itself the tails vanish, and the slope in alpha with them.
    bounds = (_LEAST_ALPHA, 2 - 1e-6) if alpha is None else (alpha, alpha)
    start = [np.mean(bounds), 0.0]
    best = minimize(loss, start, jac=True, bounds=[bounds, (-10, 10)], tol=1e-10).x
    free = np.array([bounds[0] + 1e-3 < best[0] < bounds[1] - 1e-3, True])
    bends = np.array([(loss(best + s)[1] - loss(best - s)[1])[free] / 2e-3 for s in 1e-3 * np.eye(2)[free]])
    errors = np.full(2, np.nan)
    errors[free] = np.sqrt((lag + 1) * np.abs(np.diag(np.linalg.inv(bends))) / len(seen))
    scale = unit * math.exp(best[1])
    return np.array([best[0], scale]), errors * [1, scale]


def shortcut_estimate(
    y: ArrayLike, method: Filter | None = None, *, key: PRNGKeyArray | None = None, skewed: bool = True
) -> ShortcutEstimate:
    """Estimate `StableLocalLevel` from the distributions of the differences of `y` at lags 1 and 2.

    It follows McCulloch (2021, section 10). It needs no filter for `alpha` and the two scales, but reads any
    short-lived persistence as movement of the level: prefer `fit`. A level scale whose power comes out
    negative is reported as zero.

    Args:
        y: The observations. NaN is missing.
        method: The filter whose likelihood is maximised in `beta` alone; by default the best one.
        key: A JAX key, for a random filter.
        skewed: If false, `beta` is 0 and no filter runs.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.shortcut_estimate(jf.data.nile(), skewed=False).model
        >>> print(f"{model.alpha:.1f}")  # the tails are normal
        2.0
    """
    values = scalar_series(y, "shortcut_estimate")
    (alpha, near), (alpha_error, near_error) = _fit_changes(values, 1, None)
    (_, far), (_, far_error) = _fit_changes(values, 2, alpha)
    noise, level = 1 - (far / near) ** alpha / 2, max((far / near) ** alpha - 1, 0.0)
    if noise <= 0:
        raise ValueError(
            "The differences at lag 2 are too large for any local level, so the short-cut finds no noise. "
            "Remove the trend from y, or use fit."
        )
    model = StableLocalLevel(alpha, 0.0, near * noise ** (1 / alpha), near * level ** (1 / alpha))
    if skewed:
        best = fit(model, values, method, key=key, fixed=("alpha", "noise_scale", "level_scale"))
        model = model.replace(beta=best.params["beta"])
    errors = {"alpha": alpha_error, "lag_1_scale": near_error, "lag_2_scale": far_error}
    return ShortcutEstimate(model, (float(near), float(far)), {name: float(e) for name, e in errors.items()})
