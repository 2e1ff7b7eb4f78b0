"""A sum of components, any of which may have stochastic volatility (Shephard 2013, section 2.3)."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.arguments import as_inputs, as_series
from jaxfilter.core.context import Reads, inputs_of
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal, MultivariateNormal
from jaxfilter.engine.results import StateEstimates
from jaxfilter.models.components import Level, MultivariateLevel, MultivariateNoise, Noise
from jaxfilter.models.components.base import Component, Volatility, require_volatility
from jaxfilter.models.components.combining import require_compatible, require_complete
from jaxfilter.models.components.family import Family
from jaxfilter.models.components.priors import component_priors
from jaxfilter.models.components.processes import Process, unit_among
from jaxfilter.models.components.regression import inputs_for
from jaxfilter.models.components.starting import scale_to_data
from jaxfilter.models.derived import require_beliefs
from jaxfilter.models.structural_coefficients import WithRegressions, arranged
from jaxfilter.models.structural_series import named_series
from jaxfilter.numerics import linalg, sde
from jaxfilter.support.labels import aligned, without_gaps

_ROLES = (
    *("level", "slope", "seasonal", "cycle", "ar", "ma"),
    *("arima", "var", "factors", "process", "regression", "noise"),
)
_Slot = Component | tuple[Component, ...] | None


class Structural(WithRegressions, LatentMarkov):
    """The observation is the sum of `components`, such as `Structural(Level(), Seasonal(12), Noise())`.

    These are the models of Harvey (1989). A parameter is named after its component, as in "level.scale", or
    "seasonal.1.scale" for the second of two. The state holds the components in the order level, slope,
    seasonal, cycle, ar, ma, arima, var, factors, process, regression, and then the log-variance factor h of
    each `Volatility`. `series` reads a result by name.

    With `Poisson`, `NegativeBinomial`, `Binomial`, `Gamma` or `StudentT` in place of `Noise`, the other
    components sum to the signal of that family, such as a log rate. Its parameters are named "noise.*".

    Several series are independent given their signals. An impossible count, exposure or number of trials is
    an error that names its time; an exposure or trials of zero is allowed, with a count of zero. `simulate`
    starts flat components at zero, so the first mean count is the exposure. `MixtureKalman` serves none of
    these families.

    Args:
        components: Instances from `jaxfilter.components`. A univariate one is common to all series, except
            that `Noise` is independent in each.
        volatility: A `Volatility` that scales all shocks together. Those of the components then govern their
            signal-to-noise ratios (Shephard 2013, remark 1).

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.5), c.Noise(1.0)), [0.3, 1.2, 0.8, 1.9]
        >>> list(model.params)
        ['level.scale', 'noise.scale']
        >>> print(np.asarray(model.series(jf.smooth(model, y))["level"].mean).round(2))
        [0.86 1.   1.09 1.25]
    """

    level: Component | None
    slope: Component | None
    seasonal: _Slot
    cycle: _Slot
    ar: _Slot
    ma: _Slot
    arima: _Slot = eqx.field(default=None, kw_only=True)
    var: _Slot = eqx.field(default=None, kw_only=True)
    factors: _Slot = eqx.field(default=None, kw_only=True)
    process: _Slot = eqx.field(default=None, kw_only=True)
    regression: _Slot
    noise: Component | None
    volatility: Volatility | None

    def __init__(self, *components: Component, volatility: Volatility | None = None) -> None:
        require_compatible(components)
        require_volatility(volatility)
        require_complete(components)
        for role in _ROLES:
            found = tuple(part for part in components if part._role == role)
            setattr(self, role, found if len(found) > 1 else next(iter(found), None))
        self.volatility = volatility

    @classmethod
    def from_data(
        cls, y: ArrayLike, *components: Component, inputs: PyTree = None, volatility: Volatility | None = None
    ) -> Self:
        """The model of `components`, with their scales taken from the data and all else as given.

        With no components it is a local level, multivariate if `y` is. A family's `shape` counts as
        a scale, and the scales are in the units of its signal. `ARIMA`, `VAR` and `DynamicFactors` also take
        the means and the coefficients that are still zero, and lose a mean that a level already provides.
        Beside the last two, `Noise` gets a scale for each series.
        """
        if not components:
            eye = jnp.eye(as_series(y)[0].size)
            components = (
                (MultivariateLevel(eye), MultivariateNoise(eye)) if len(eye) > 1 else (Level(), Noise())
            )
        require_compatible(components)
        return cls(*scale_to_data(components, y, arranged(components, inputs)), volatility=volatility)

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """Weak priors for the components. Each scale is half-normal, as wide as the signal's deviation."""
        return component_priors(self, self._parts(), y, inputs)

    def series(self, result: StateEstimates, *, inputs: PyTree = None) -> dict[str, StateEstimates]:
        """Each component in a result of `filter` or `smooth`, with its moments, quantiles and paths.

        A component's entry is what it adds to the observation, apart from "slope". There are also "signal",
        the sum of all but the noise; "regression.coefficients"; "factors.values"; and names like
        "level.volatility", which is the component's `scale` at each time. A family adds "mean", the
        observation's mean given the state, and for counts the "rate" for one unit of exposure or the
        "probability" of a success. A regression, or a named exposure or trials, needs the `inputs` of that
        result.
        """
        require_beliefs(result, self._size + len(self._chains()), "Structural")
        inputs = self._arranged(aligned(without_gaps(inputs), result._labels))
        found = named_series(self, result, as_inputs(inputs, len(result.mean)))
        names = list(self._parts())
        return {
            name: found[name] for name in sorted(found, key=lambda n: [not n.startswith(p) for p in names])
        }

    @property
    def reads(self) -> Reads | None:
        """The gap, if a component moves in continuous time."""
        return Reads(gap=unit) if (unit := unit_among(self._parts().values())) else None

    def linear_initial(self) -> Any:
        given = [(part, part._stationary_covariance()) for part in self._blocks().values()]
        covariance = block_diag(
            *(jnp.zeros((p._size,) * 2) if known is None else known for p, known in given)
        )
        flat = np.concatenate([(np.arange(p._size) < p._num_flat) | (known is None) for p, known in given])
        flat &= ~np.concatenate([part._known for part, _ in given])
        mean = jnp.concatenate([part._first_mean() for part, _ in given])
        return Diffuse(mean, covariance, flat) if flat.any() else MultivariateNormal(mean, covariance)

    def latent_initial(self) -> Any:
        chains = self._chains()
        return IndependentNormal(0.0, jnp.stack(chains)[:, 0]) if chains else None

    def latent_transition(self, z: Array, u: PyTree) -> Any:
        _, phi, sigma = jnp.stack(self._chains(), axis=1)
        return IndependentNormal(phi * z, sigma)

    def transition_given(self, x: Array, z: Array | None, u: PyTree) -> Any:
        matrices, shocks = zip(*(self._step(name, z, u) for name in self._blocks()), strict=True)
        matrix = block_diag(*matrices)
        if self.slope is not None and self.level is not None:
            matrix = matrix.at[: self.level._size, self.level._size].set(1.0)
        return MultivariateNormal(linalg.matvec(matrix, x) + self._drift(), block_diag(*shocks))

    def observation_given(self, x: Array, z: Array | None, u: PyTree) -> Any:
        rows = sum(self._loadings(u := inputs_of(u)).values(), jnp.zeros(()))
        mean = linalg.matvec(rows.reshape(-1, self._size), x).reshape(rows.shape[:-1])
        mean += sum(self._offsets().values())
        if isinstance(self.noise, Family):
            return self.noise._distribution(mean, self._factors("noise", z)[0], u)
        if isinstance(self.noise, MultivariateNoise):
            return MultivariateNormal(mean, self._shocks("noise", z))
        return IndependentNormal(mean, 0.0 if self.noise is None else self._scales("noise", z))

    def _mixing_obstacle(self) -> str | None:
        if isinstance(self.noise, Family):
            return f"its observation is {type(self.noise).__name__}, not Gaussian given its volatilities"
        return None

    def _refuse_impossible(self, y: np.ndarray | None, inputs: PyTree) -> None:
        if isinstance(self.noise, Family):
            self.noise._refuse_impossible(None if y is None else y.reshape(len(y), -1), inputs)

    def _row_steps(self) -> str | None:
        stepping = [part for part in self._parts().values() if part._steps_by_row]
        names = ["Volatility" if part.volatility else type(part).__name__ for part in stepping]
        return next(iter(names), None if self.volatility is None else "Volatility")

    def _always_possible(self) -> float:
        return self.noise._always_possible if isinstance(self.noise, Family) else 0.0

    @property
    def _identified_firmly(self) -> bool:
        if self.reads:  # Times close together are nearly collinear.
            return False
        seasons: list[Any] = [part for part in self._parts().values() if part._role == "seasonal"]
        # Each slow sinusoid looks like a trend at first, to within the square of its frequency.
        angles = [2 * np.pi * (j + 1) / part.period for part in seasons for j in range(part.harmonics or 0)]
        return (
            self.regression is None and len(seasons) < 2 and math.prod(min(a, 1) for a in angles) ** 2 > 0.05
        )

    def _parts(self) -> dict[str, Component]:
        parts: dict[str, Component] = {}
        for role in _ROLES:
            slot = getattr(self, role)
            if isinstance(slot, tuple):
                parts |= {f"{role}.{index}": part for index, part in enumerate(slot)}
            elif slot is not None:
                parts[role] = slot
        return parts

    def _blocks(self) -> dict[str, Component]:
        return {name: part for name, part in self._parts().items() if part._size}

    @property
    def _size(self) -> int:
        return sum(part._size for part in self._parts().values())

    def _selectors(self) -> dict[str, Float[np.ndarray, "size state"]]:
        """The matrix that picks each component's states out of the linear state."""
        ends = np.cumsum([part._size for part in self._blocks().values()])
        return dict(zip(self._blocks(), np.split(np.eye(self._size), ends[:-1]), strict=True))

    def _loadings(self, u: PyTree) -> dict[str, Float[Array, "*series state"]]:
        """Each component's weights in the observation, over the whole linear state."""
        parts, found = self._parts(), {}
        series = {part._num_series for part in parts.values()} - {None}
        for name, selector in self._selectors().items():
            own = parts[name]._loadings(inputs_for(parts[name], parts.values(), u))
            rows = jnp.dot(own, selector, precision="highest")
            found[name] = jnp.broadcast_to(rows, (*series, self._size))  # type: ignore[arg-type]
        return found

    def _offsets(self) -> dict[str, Any]:
        """The constants that components add to the observation."""
        return {name: x for name, part in self._parts().items() if (x := part._offset()) is not None}

    def _drift(self) -> Any:
        """The constant that each step adds to the linear state."""
        parts = self._blocks().values()
        if all(part._drift() is None for part in parts):
            return 0.0
        return jnp.concatenate([jnp.zeros(p._size) if (x := p._drift()) is None else x for p in parts])

    def _owners(self) -> list[str]:
        """The component of each latent variable. The common one, last, has the empty name."""
        own = [name for name, p in self._parts().items() if p.volatility for _ in range(p._num_shocks)]
        return own + [""] * (self.volatility is not None)

    def _chains(self) -> list[Array]:
        volatilities: list[Any] = [
            self._parts()[n].volatility if n else self.volatility for n in self._owners()
        ]
        return [volatility._chain() for volatility in volatilities]

    def _factors(self, name: str, z: Any) -> Float[Array, " k"]:
        """What multiplies the deviations of a component's shocks."""
        own = np.flatnonzero([owner == name for owner in self._owners()])
        return jnp.exp(((z[own] if len(own) else jnp.zeros(1)) + (z[-1] if self.volatility else 0.0)) / 2)

    def _step(self, name: str, z: Any, u: PyTree) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
        """A component's transition matrix and the covariance of its shocks."""
        if not isinstance(part := self._parts()[name], Process):
            return part._matrix(), self._shocks(name, z)
        matrix, shocks = part._over(jnp.maximum(u.gap, sde.INSTANT))
        return matrix, shocks * self._factors(name, z)[0] ** 2

    def _shocks(self, name: str, z: Any) -> Float[Array, "k k"]:
        factors = self._factors(name, z)
        shocks = (part := self._parts()[name])._shocks() * jnp.outer(factors, factors)
        return jnp.pad(shocks, (0, part._size - len(shocks))) if part._size > len(shocks) else shocks

    def _scales(self, name: str, z: Any) -> Float[Array, "..."]:
        part: Any = self._parts()[name]
        if not hasattr(part, "scale"):
            return linalg.safe_sqrt(jnp.diagonal(self._shocks(name, z))[: part._num_shocks])
        factors = self._factors(name, z)
        return (0.0 if part.scale is None else part.scale) * (factors if part._num_series else factors[0])

    def __repr__(self) -> str:
        common = [] if self.volatility is None else [f"volatility={self.volatility!r}"]
        return f"Structural({', '.join([*map(repr, self._parts().values()), *common])})"
