"""Auxiliary residuals, which tell an outlier from a break (Harvey and Koopman 1992)."""

import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model
from jaxfilter.core.precision import FilterWarning
from jaxfilter.diagnostics.shocks import from_paths
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status, warn_if_troubled
from jaxfilter.filters import ExtendedKalman, Kalman, UnscentedKalman
from jaxfilter.filters.kalman.disturbances import Disturbances, smooth_disturbances
from jaxfilter.inference.selection import obstacle, prepare
from jaxfilter.inference.smoothing import smooth
from jaxfilter.models.state_names import state_labels
from jaxfilter.numerics.padding import trim
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Labels, frame, labels_of
from jaxfilter.tracing import compiled, is_traced

if TYPE_CHECKING:
    import pandas as pd

# Filters fold the time index into the key. This lies beyond any of those, so one key can serve both.
_SPREADING_STREAM = 2**31 - 7


class AuxiliaryResiduals(eqx.Module):
    """The smoothed disturbances, and the same standardised. Time is the first axis.

    A disturbance is an observation less its mean given the state, or a state less its mean given the one
    before. So row t of the state's is the shock into time t, and row 0 is NaN. A residual is also NaN where
    the observation is missing, where a state has no shock, and where the data say nothing of the shock. See
    Harvey and Koopman (1992).

    Attributes:
        state_disturbance: The mean of the state's disturbance given all observations.
        state_disturbance_variance: Its variance given all observations.
        status: How the filter ended.

    Example:
        >>> import jaxfilter as jf
        >>> found = jf.diagnostics.auxiliary_residuals(jf.models.LocalLevel(1.0, 1.0), [0.0, 3.0])
        >>> round(float(found.state_disturbance[1]), 2)
        1.0
    """

    observation: Float[Array, "time *observation"]
    """Of mean 0 and variance 1 under the model, but correlated over time. A large one is an outlier."""
    state: Float[Array, "time *state"]
    """The same for the state. A large one is a break."""
    observation_disturbance: Float[Array, "time *observation"]
    """The mean of the disturbance given all observations, in the units of the data."""
    observation_disturbance_variance: Float[Array, "time *observation"]
    """Its variance given all observations."""
    state_disturbance: Float[Array, "time *state"]
    state_disturbance_variance: Float[Array, "time *state"]
    status: Status
    method: Filter
    """The filter that ran."""
    _labels: Labels = eqx.field(static=True, default=Labels())
    _names: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def index(self) -> "pd.Index":
        """The dates of the observations if they came from pandas, and otherwise their positions."""
        return self._labels.index(self.state.shape[self.status.code.ndim])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time, and a column for each field. A vector spreads over several."""
        if self.status.code.ndim:
            raise ValueError("A batch of results has no table. Take one member out of it with jax.tree.map.")
        parts = [
            frame(self.index, {side + end: getattr(self, side + end)}, names)
            for end in ("", "_disturbance", "_disturbance_variance")
            for side, names in (("observation", self._labels.columns), ("state", self._names))
        ]
        return parts[0].assign(**{name: part[name].to_numpy() for part in parts[1:] for name in part})


def auxiliary_residuals(
    model: Model,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    num_paths: int = 1024,
) -> AuxiliaryResiduals:
    """The disturbance smoother and the auxiliary residuals of Harvey and Koopman (1992).

    They are exact for a linear Gaussian model. For any other they come from smoothed paths: a residual is
    then the mean of the disturbance's normal score, over a deviation that is common to all times. That
    understates it near the ends and beside gaps. Residuals whose variance would be more than a tenth Monte
    Carlo error are NaN, with a warning.

    Args:
        model: The model, at the parameter values wanted, such as `fit.model`.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter. Without it any paths are drawn with a fixed one.
        inputs: Any pytree of arrays with a row for each time.
        num_paths: How many paths to draw, if the result is not exact.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.LocalLevel(noise_scale=122.9, level_scale=38.3)
        >>> table = jf.diagnostics.auxiliary_residuals(model, jf.data.nile()).to_frame()
        >>> [str(table[name].abs().idxmax())[:4] for name in ("observation", "state")]
        ['1913', '1899']
    """
    require_count("num_paths", num_paths, 2)
    problem = prepare(model, y, method, key, inputs)
    exact = isinstance(problem.method, Kalman | ExtendedKalman | UnscentedKalman)
    if exact and obstacle(Kalman(), problem.structure) is None:
        fields, status = problem.solved(_exact)
        fields, method = trim(fields, len(problem.y)), problem.method
        warn_if_troubled(status, stacklevel=3)
    else:
        key = jax.random.key(0, impl="threefry2x32") if key is None else as_key(key, "Drawing paths")
        smoothed = smooth(model, y, method, key=key, inputs=inputs, num_paths=num_paths, keep_beliefs=False)
        status, method = smoothed.status, smoothed.method
        fields, few = _drawn(problem, smoothed.paths, smoothed.ess if method.random else None, status, key)
        if not is_traced(few) and few:
            warnings.warn(
                "The data say so little of some disturbances that Monte Carlo error would swamp their "
                "residuals, which are NaN. Raise num_paths, and the particles of a particle filter.",
                FilterWarning,
                stacklevel=2,
            )
    return AuxiliaryResiduals(*fields, status, method, labels_of(y, inputs), state_labels(problem.model))  # type: ignore[call-arg, arg-type]


def _exact(problem: Problem) -> tuple[tuple[Array, ...], Status]:
    status = run(problem).status
    return _fields(problem, *smooth_disturbances(problem), status), status


@compiled
def _drawn(problem: Problem, paths: Any, ess: Array | None, status: Status, key: PRNGKeyArray) -> PyTree:
    draws = len(paths) if ess is None else 1 / jnp.mean(1 / jnp.minimum(ess, len(paths)))
    noises, shocks, few = from_paths(problem, paths, draws, jax.random.fold_in(key, _SPREADING_STREAM))
    return _fields(problem, noises, shocks, status), few & status.ok


def _fields(
    problem: Problem, noises: Disturbances, shocks: Disturbances, status: Status
) -> tuple[Array, ...]:
    def shaped(values: Array, shape: tuple[int, ...]) -> Array:
        return jnp.where(status.ok, values, jnp.nan).reshape(len(values), *shape)

    noises = jax.tree.map(lambda x: shaped(x, problem.y.shape[1:]), noises)
    shocks = jax.tree.map(lambda x: shaped(x.at[0].set(jnp.nan), problem.structure.state_shape), shocks)
    own = jnp.where(problem.data().observed, noises.standardised, jnp.nan)
    return own, shocks.standardised, noises.mean, noises.variance, shocks.mean, shocks.variance
