"""Models with stable errors (McCulloch 2021, sections 3 and 15)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.constraints import interval, non_negative, positive, real
from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian
from jaxfilter.core.parameters import as_leaf, check_value, param
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.distributions.stable import EllipticalStable, Stable
from jaxfilter.distributions.stable_mixtures import BochnerVariance, PoissonSeries
from jaxfilter.models.moments import scalar_series
from jaxfilter.models.robust_moments import level_scales, typical_size

_START_ALPHA = 1.7


class _StableErrors(ConditionallyGaussian):
    """Skewed stable noise and symmetric stable shocks with a common exponent."""

    alpha: float = param(interval(1, 2, closed="right"))
    beta: float = param(interval(-1, 1, closed="both"))
    noise_scale: float = param(positive)

    def mixing(self, u: PyTree) -> dict[str, Any]:
        return {"shock": BochnerVariance(self.alpha), "noise": PoissonSeries(self.alpha, self.beta)}

    def _noisy(self, signal: Array) -> Stable:
        return Stable(self.alpha, self.beta, signal, self.noise_scale)

    def _noisy_given(self, signal: Array, z: Any) -> IndependentNormal:
        mean, variance = z["noise"]
        return IndependentNormal(signal + self.noise_scale * mean, self.noise_scale * jnp.sqrt(variance))


class StableLocalLevel(_StableErrors):
    """A random walk with symmetric stable steps, observed with skewed stable noise of mean zero.

    It follows McCulloch (2021). The first level has a flat prior. At `alpha = 2` it is `LocalLevel` with both
    scales times sqrt(2).

    Args:
        alpha: The tail exponent of both errors, above 1 and at most 2.
        beta: The skewness of the noise, from -1 to 1.
        noise_scale: The stable scale of the noise.
        level_scale: The stable scale of the steps, which may be zero.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.StableLocalLevel(1.7, 0.0, 1.0, 0.1), [0.9, 1.2, 50.0, 1.1]
        >>> print(f"{jf.log_likelihood(model, y):.1f}")
        -15.2
    """

    level_scale: float = param(non_negative)

    def initial(self) -> Any:
        return Diffuse()

    def transition(self, x: Array, u: PyTree) -> Any:
        return Shifted(Stable(self.alpha, 0.0), x, self.level_scale)

    def observation(self, x: Array, u: PyTree) -> Any:
        return self._noisy(x)

    def transition_given(self, x: Array, z: Any, u: PyTree) -> Any:
        return IndependentNormal(x, self.level_scale * jnp.sqrt(z["shock"]))

    def observation_given(self, x: Array, z: Any, u: PyTree) -> Any:
        return self._noisy_given(x, z)

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the typical sizes of the changes over one period and over several."""
        return cls(_START_ALPHA, 0.0, *level_scales(scalar_series(y, cls.__name__), _START_ALPHA))


class StableRegression(_StableErrors):
    """A regression with stable noise, whose coefficients drift by elliptical stable steps.

    It follows McCulloch (2021, section 15). The state is the vector of coefficients, and `inputs` holds a row
    of regressors for each time.

    Only `MixtureKalman`, its default filter, can smooth it. A fit averages stochastic gradients over some 760
    evaluations. With `max_steps=80` it takes 160, and the Monte Carlo error rises from under a tenth of a
    standard error to a quarter. The gradient of `Continuous` is far too noisy here.

    Args:
        alpha: The tail exponent of both errors, above 1 and at most 2.
        beta: The skewness of the noise, from -1 to 1.
        noise_scale: The stable scale of the noise.
        drift_scale: The stable scale of each coefficient's steps: a vector with an entry for each regressor.
        initial_mean: The mean of the normal prior on the first coefficients: a number or a vector.
        initial_scale: Its standard deviation, likewise.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.StableRegression(1.8, 0.0, 0.2, drift_scale=[0.1], initial_scale=2.0)
        >>> y, inputs = [2.1, 3.9, -2.0, 6.1], [[1.0], [2.0], [-1.0], [3.0]]
        >>> print(jf.filter(model, y, inputs=inputs, key=jax.random.key(0)).mean[-1].round())
        [2.]
    """

    drift_scale: Float[Array, " k"] = param(positive)
    initial_mean: Any = eqx.field(default=0.0, converter=as_leaf)
    initial_scale: Any = eqx.field(default=10.0, converter=as_leaf)

    def __check_init__(self) -> None:
        shape = np.shape(self.drift_scale)
        if len(shape) != 1:
            raise ValueError(f"drift_scale needs an entry for each regressor, but has shape {shape}.")
        for name in ("initial_mean", "initial_scale"):
            if np.shape(getattr(self, name)) not in ((), shape):
                raise ValueError(f"{name} must be a number or have the shape of drift_scale, {shape}.")
        check_value(self, "initial_mean", real, self.initial_mean)
        check_value(self, "initial_scale", non_negative, self.initial_scale)

    def initial(self) -> Any:
        return IndependentNormal(self.initial_mean + jnp.zeros_like(self.drift_scale), self.initial_scale)

    def transition(self, x: Array, u: PyTree) -> Any:
        return EllipticalStable(self.alpha, jnp.diag(self.drift_scale**2), x)

    def observation(self, x: Array, u: PyTree) -> Any:
        return self._noisy(self._fitted(x, u))

    def transition_given(self, x: Array, z: Any, u: PyTree) -> Any:
        return IndependentNormal(x, self.drift_scale * jnp.sqrt(z["shock"]))

    def observation_given(self, x: Array, z: Any, u: PyTree) -> Any:
        return self._noisy_given(self._fitted(x, u), z)

    def _fitted(self, x: Array, u: PyTree) -> Array:
        if getattr(u, "shape", None) != x.shape and not (getattr(u, "shape", None) == () and len(x) == 1):
            raise ValueError(f"StableRegression needs its regressors as inputs, of shape (T, {len(x)}).")
        return jnp.sum(u * x)

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Start from least squares, with a wide prior about it and slow drift."""
        values = scalar_series(y, cls.__name__)
        if np.shape(inputs)[:1] != values.shape:
            raise ValueError(f"{cls.__name__} needs its regressors as inputs, a row for each observation.")
        seen = ~np.isnan(values)
        regressors = np.asarray(inputs, float).reshape(len(values), -1)[seen]
        sizes = np.sqrt(np.mean(regressors**2, axis=0))
        if not sizes.all():
            raise ValueError(f"Regressor {np.argmin(sizes)} is always zero. Leave it out.")
        coefficients = np.linalg.lstsq(regressors, values[seen])[0]
        noise = typical_size(values[seen] - regressors @ coefficients) or typical_size(values[seen])
        return cls(_START_ALPHA, 0.0, noise, 0.05 * noise / sizes, coefficients, 3 * noise / sizes)
