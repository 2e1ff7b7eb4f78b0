"""A random walk observed with noise."""

from typing import Any, Self

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter.core.constraints import non_negative, positive
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal
from jaxfilter.models import priors
from jaxfilter.models.moments import autocovariance, scalar_series


class LocalLevel(Model):
    """y = x + noise_scale e, where x is a random walk with normal steps of deviation `level_scale`.

    The first level has a flat prior, so the likelihood is conditional on the first observation. See Muth
    (1960), and Durbin and Koopman (2012, chapter 2).

    Args:
        noise_scale: The deviation of the noise.
        level_scale: The deviation of the steps.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(noise_scale=1.0, level_scale=0.5), [0.3, 1.2, 0.8, 1.9]
        >>> print(np.asarray(jf.filter(model, y).mean).round(2))
        [0.3  0.8  0.8  1.25]
    """

    noise_scale: float = param(positive)
    level_scale: float = param(non_negative)

    def initial(self) -> Any:
        return Diffuse()

    def transition(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(x, self.level_scale)

    def observation(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(x, self.noise_scale)

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """Half-normal scales, as wide as the standard deviation of `y`."""
        return dict.fromkeys(("noise_scale", "level_scale"), priors.half_normal(priors.deviation(y)))

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the mean square and the first autocovariance of the differences."""
        values = scalar_series(y, cls.__name__)
        changes = np.diff(values[~np.isnan(values)])
        total = np.mean(changes**2)
        noise = np.clip(-autocovariance(changes, 1), 0.05 * total, 0.48 * total)
        return cls(noise_scale=np.sqrt(noise), level_scale=np.sqrt(total - 2 * noise))
