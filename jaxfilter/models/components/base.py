"""What the structural components share, and the stochastic volatility that any of them can have."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.constraints import interval, non_negative
from jaxfilter.core.parameters import Parameterised, param
from jaxfilter.numerics.arrays import as_float


class Volatility(Parameterised):
    """Multiplies the variance of a component's shocks by exp(h), where h' = phi h + sigma e.

    It follows Shephard (2013). Noise at time t has the volatility of time t, and so has a state's step from t
    to t + 1.

    Args:
        sigma: The deviation of the steps of h.
        phi: With it, h is stationary. Without it, h is a random walk from zero, so that the component's
            `scale` is that of the first period.

    Example:
        >>> import jax, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model = jf.models.Structural(c.Level(0.1), c.Noise(0.5, volatility=c.Volatility(0.5)))
        >>> result = jf.filter(model, [0.3, 0.2, 2.0, -1.5], key=jax.random.key(0))
        >>> print(model.series(result)["noise.volatility"].mean[-1] > 0.5)
        True
    """

    sigma: float = param(non_negative, default=0.2)
    phi: float | None = param(interval(-1, 1), default=None)

    def __check_init__(self) -> None:
        if self.sigma is None or np.ndim(self.sigma) or (self.phi is not None and np.ndim(self.phi)):
            raise ValueError("Volatility takes one number for sigma, and one or None for phi.")

    def _chain(self) -> Float[Array, " 3"]:
        """The deviation of the first h, the coefficient and the deviation of a step."""
        if self.phi is None:
            return as_float([0.0, 1.0, self.sigma])
        return as_float([self.sigma / jnp.sqrt(1 - self.phi**2), self.phi, self.sigma])


def require_volatility(value: Any) -> None:
    """Raise unless `value` is a `Volatility` or None."""
    if value is not None and not isinstance(value, Volatility):
        raise TypeError(
            f"volatility must be a components.Volatility, such as Volatility(0.2), not {value!r}."
        )


class Component(Parameterised):
    """A term of the observation: a block of states with its own shocks."""

    _role: ClassVar[str]
    """The start of its parameters' names."""

    volatility: Volatility | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_volatility(self.volatility)
        name = type(self).__name__
        if self.volatility is not None and getattr(self, "scale", 1.0) is None:
            raise ValueError(f"{name} with scale=None has no shocks, so it cannot have a volatility.")
        for field in ("scale", "period", "damping", "phi", "theta"):
            optional = field == "scale" and self._role in ("level", "slope", "seasonal", "regression")
            if getattr(self, field, 1.0) is None and not optional:
                raise ValueError(f"The {field} of {name} needs a value, not None.")
        for field, value in self.params.items():
            if np.ndim(value) and not self._takes_array(field):
                raise ValueError(
                    f"The {field} of {name} must be one number, but has shape {np.shape(value)}."
                )

    def _takes_array(self, field: str) -> bool:
        """Whether a parameter may be more than one number."""
        return False

    @property
    def _input_name(self) -> str | None:
        """The entry that it reads from a dictionary of inputs."""
        return None

    @property
    def _num_series(self) -> int | None:
        """How many series it describes; None if it is one term, common to all."""
        return None

    @property
    def _num_shocks(self) -> int:
        """How many volatilities it has, if it has any."""
        return self._num_series or 1

    @property
    def _lacks(self) -> str | None:
        """The parameter that only data can give it, if one is still missing."""
        return None

    @property
    def _num_flat(self) -> int:
        """How many of its first states are flat although it has a `_stationary_covariance`."""
        return 0

    @property
    def _known(self) -> Bool[np.ndarray, " size"]:
        """Which of its first states are known, and so not flat."""
        return np.zeros(self._size, bool)

    def _first_mean(self) -> Float[Array, " size"]:
        """The mean of its first states."""
        return jnp.zeros(self._size)

    @property
    def _size(self) -> int:
        """The number of its states."""
        return 1

    @property
    def _steps_by_row(self) -> bool:
        """Whether it moves once a row, whatever time has passed."""
        constant = self._role in ("level", "regression") and getattr(self, "scale", 1.0) is None
        return self.volatility is not None or (self._size > 0 and not constant)

    def _matrix(self) -> Float[Array, "size size"]:
        """The transition matrix."""
        return jnp.eye(self._size)

    def _shocks(self) -> Float[Array, "k k"]:
        """The covariance of the shocks to its leading states. By default there is one, of size `scale`."""
        return variance_of(getattr(self, "scale", None)).reshape(1, 1)

    def _loadings(self, u: PyTree) -> Float[Array, "*series size"]:
        """The weights of its states in the observation."""
        return jnp.eye(self._size)[0]

    def _offset(self) -> Any:
        """The constant that it adds to the observation, if any."""
        return None

    def _drift(self) -> Float[Array, " size"] | None:
        """The constant that each step adds to its states, if any."""
        return None

    def _stationary_covariance(self) -> Float[Array, "size size"] | None:
        """The covariance of its first states; None if they have a flat prior."""
        return None

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        """A copy whose shocks add about this much variance to each observation. `u` holds all inputs."""
        if getattr(self, "scale", None) is None:
            return self
        return self.replace(scale=np.sqrt(np.diag(covariance).mean()))


def variance_of(scale: Any) -> Float[Array, "..."]:
    """The square of a scale; zero if it is switched off."""
    return as_float(0.0 if scale is None else scale) ** 2


def rotation(angle: Any) -> Float[Array, "2 2"]:
    """The matrix that advances a sinusoid and its companion by `angle`."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return as_float([[cos, sin], [-sin, cos]])


class MultivariateComponent(Component):
    """A component with one shock for each series. With a volatility, each has its own h."""

    covariance: eqx.AbstractVar[Array]

    def __check_init__(self) -> None:
        if np.ndim(self.covariance) != 2:
            raise ValueError(f"{type(self).__name__} needs a covariance matrix, with a row for each series.")

    def _takes_array(self, field: str) -> bool:
        return field == "covariance"

    @property
    def _num_series(self) -> int:
        return np.shape(self.covariance)[0]

    def _shocks(self) -> Float[Array, "k k"]:
        return as_float(self.covariance)

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        return self.replace(covariance=covariance)
