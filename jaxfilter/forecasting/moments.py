"""The means and variances of a forecast. A sum over nodes is finite even where the moment is not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import marginals, operations
from jaxfilter.forecasting.law import Predictive
from jaxfilter.forecasting.mesh_law import MeshPredictive
from jaxfilter.forecasting.outlook import Outlook, Period, sweep
from jaxfilter.forecasting.predictive import NormalPredictive
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float

_MOST_KEPT = 1024
Moments = tuple[Float[Array, "..."], Float[Array, "..."]]


def origin_moments(outlook: Outlook) -> Moments:
    """The mean and the variance of the last filtered state."""
    return as_float(outlook.belief.mean()), as_float(outlook.belief.variance())


def step_moments(period: Period, before: Moments) -> tuple[Moments, Moments]:
    """The moments of this period's state and of what is forecast, given those of the state before."""
    outlook, u = period.outlook, period.u
    model, structure = outlook.model, outlook.structure
    continuous = jnp.issubdtype(example_state(model).dtype, jnp.floating) and not structure.discrete_state
    linear = [
        continuous and not period.joint and law.linear
        for law in (structure.transition, structure.observation)
    ]
    state = found = _image(lambda x: transition_of(model, x, u), period.state(), before, linear[0])
    if not outlook.of_states:
        found = _image(lambda x: observation_of(model, x, u), period.observation(), state, linear[1])
    if outlook.factor is not None:
        law = outlook.scaled(period.target())
        # Tails too heavy for a variance leave the exponential no mean.
        mean = law.mean()
        heavy = jnp.isinf(found[1]) & ~jnp.isnan(mean)
        found = jnp.where(heavy, jnp.inf, mean), jnp.where(jnp.isinf(found[1]), jnp.inf, law.variance())
    return state, found


def _image(make: Callable[[Array], Any], law: Predictive, given: Moments, linear: bool) -> Moments:
    """The moments of `law`, the distribution of a draw from `make(x)` when x has the `given` moments."""
    mean, variance = law.mean(), law.variance()
    if linear and not isinstance(law, NormalPredictive):
        no_mean, no_variance = (~jnp.isfinite(moment) for moment in given)
        centre = jnp.where(no_mean, 0.0, given[0])
        slopes = jax.jacfwd(lambda x: operations.split_location(make(x))[0])(centre)  # type: ignore[index]
        slopes = slopes.reshape(mean.size, centre.size)

        def inherits(lacks: Array) -> Array:
            return jnp.any((slopes != 0) & lacks.reshape(1, -1), axis=1).reshape(law.shape)

        try:
            own_mean, own_variance = (jnp.broadcast_to(x, law.shape) for x in _own_moments(make(centre)))
        except NotImplementedError:
            pass
        else:
            mean = own_mean
            if centre.size == 1:
                carried = linalg.matvec(slopes**2, jnp.where(no_variance, 0.0, given[1]).ravel())
                variance = own_variance + carried.reshape(law.shape)
            variance = jnp.where(jnp.isinf(own_variance), jnp.inf, variance)
        mean = jnp.where(inherits(no_mean), jnp.nan, mean)
        variance = jnp.where(inherits(no_variance), jnp.inf, variance)
    return mean, jnp.where(jnp.isfinite(mean) & ~jnp.isnan(variance), variance, jnp.inf)


def _own_moments(law: Any) -> Moments:
    mean, variance = marginals.mean(law), marginals.variance(law)
    # Noise with no variance but a scale of zero gives zero times infinity.
    return mean, jnp.where(operations.centre_and_spread(law)[1] == 0, 0.0, variance)


def first_look(outlook: Outlook) -> tuple[Moments, MeshPredictive | None]:
    """The mean and the variance at each future time, and the outlook's `laws`."""
    keep = outlook.belief._dense and outlook.horizon <= _MOST_KEPT and not outlook.feeds_back

    def visit(period: Period, before: Moments, _: PyTree) -> tuple[Moments, PyTree]:
        state, found = step_moments(period, before)
        return state, (found, period.target() if keep else None)

    return sweep(outlook, visit, carry=origin_moments(outlook))
