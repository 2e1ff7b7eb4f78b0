"""Proposals that look at the observation, for a Gaussian transition (Pitt and Shephard 1999).

A `look` is the log of how well a transition promises to explain the observation. A `draw` turns standard
normal noise into a state, and gives the log of its target over its proposal density.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.numerics import linalg


def adaptation_obstacle(adaptation: str, structure: Structure) -> str | None:
    """Why a model does not allow this adaptation; None if it does."""
    if adaptation in ("first-order", "full") and not structure.transition.gaussian:
        return f"{adaptation} adaptation needs a Gaussian transition"
    if adaptation == "full" and not structure.observation.linear_gaussian:
        return "full adaptation needs a linear Gaussian observation"
    return None


def look_at_centre(model: Model, prior: Any, datum: Datum) -> Float[Array, ""]:
    return datum.log_density(model, operations.centre_and_spread(prior)[0])


def _condition(model: Model, prior: Gaussian, datum: Datum) -> tuple[GaussianBelief, Float[Array, ""]]:
    observation = kalman.affine_form(lambda x: observation_of(model, x, datum.u), prior.loc.shape)
    return kalman.update(kalman.as_belief(prior), observation, datum.y, datum.observed)


def look_exactly(model: Model, prior: Gaussian, datum: Datum) -> Float[Array, ""]:
    return _condition(model, prior, datum)[1]


def draw_exactly(model: Model, prior: Gaussian, datum: Datum, z: Array) -> tuple[Array, Float[Array, ""]]:
    """A draw from the state given the observation, and the log of target over proposal density."""
    belief, density = _condition(model, prior, datum)
    # Rounding can leave a singular conditional covariance with a pivot just below zero.
    lower, pivots = linalg.ldl(belief.covariance)
    shock = linalg.matvec(lower, linalg.safe_sqrt(jnp.where(pivots > 0, pivots, 0.0)) * z.ravel())
    return belief.loc + shock.reshape(z.shape), density


def _tangent(model: Model, prior: Gaussian, datum: Datum) -> tuple[Float[Array, ""], Array]:
    """The observation's log density at the prior mean, and its slope in the prior's standard noise."""
    level, slope = jax.value_and_grad(lambda z: datum.log_density(model, prior.from_standard(z)))(
        jnp.zeros_like(prior.loc)
    )
    return level, jnp.where(jnp.isfinite(slope), slope, 0.0)


def look_tilted(model: Model, prior: Gaussian, datum: Datum) -> Float[Array, ""]:
    level, slope = _tangent(model, prior, datum)
    return level + jnp.sum(slope**2) / 2


def draw_tilted(model: Model, prior: Gaussian, datum: Datum, z: Array) -> tuple[Array, Float[Array, ""]]:
    """A draw from the prior tilted by the tangent, and the log of target over proposal density."""
    _, slope = _tangent(model, prior, datum)
    x = prior.from_standard(z + slope)
    return x, datum.log_density(model, x) - jnp.sum(slope * (z + slope / 2))
