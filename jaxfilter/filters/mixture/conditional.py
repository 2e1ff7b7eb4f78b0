"""One Kalman filter of a conditionally Gaussian model, given one draw of its latent variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian, LatentMarkov
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, Diffuse, Gaussian
from jaxfilter.tracing import Dependence, dependence

Law = Callable[[Array], Any]
"""A distribution as a function of the linear state."""


def is_markov(model: Model) -> bool:
    """Whether the model's state has a latent part."""
    return isinstance(model, LatentMarkov) and model.latent_initial() is not None


def prior_given(model: Model, z: PyTree) -> Any:
    """The distribution of the first linear state."""
    if isinstance(model, ConditionallyGaussian):
        return operations.canonical(model.initial_given(model._typed(z)))
    return initial_of(model)


def _given(model: ConditionallyGaussian, method: str, *args: Any) -> Any:
    return operations.canonical(getattr(model, method)(*args))


def transition_given(model: Model, before: PyTree, after: PyTree, u: PyTree) -> Law:
    """The transition of the linear state while the latent variables go from `before` to `after`."""
    if not isinstance(model, ConditionallyGaussian):
        return lambda x: transition_of(model, x, u)
    z = model._typed(before if isinstance(model, LatentMarkov) and not model.same_period else after)
    return lambda x: operations.made_by(_given, model, "transition_given", x, z, u)


def observation_given(model: Model, z: PyTree, u: PyTree) -> Law:
    """The distribution of the observation."""
    if not isinstance(model, ConditionallyGaussian):
        return lambda x: observation_of(model, x, u)
    return lambda x: operations.made_by(_given, model, "observation_given", x, model._typed(z), u)


def require_linear_gaussian(model: Model, z: PyTree, u: PyTree, method: str) -> None:
    """Raise unless a model that opted in keeps its promise. Only shapes and traces are looked at."""
    name, prior = type(model).__name__, prior_given(model, z)
    if not isinstance(prior, Gaussian | Diffuse):
        raise ValueError(
            f"{method} needs the first linear state of {name} to be Gaussian or flat given the latent "
            f"variables, but it is {type(prior).__name__}."
        )
    x, (values, rebuild) = jnp.zeros(prior.loc.shape), ravel_pytree(z)
    laws = {
        "transition_given": lambda z: transition_given(model, z, z, u),
        "observation_given": lambda z: observation_given(model, z, u),
    }
    for role, law in laws.items():
        if not isinstance(law(z)(x), Gaussian):
            raise ValueError(f"{name}.{role} must be Gaussian, but is {type(law(z)(x)).__name__}.")
        mean, spreads = dependence(lambda x, law=law: operations.split_location(law(z)(x)), x)  # type: ignore[misc]
        if mean > Dependence.AFFINE or any(spreads):
            raise ValueError(f"{name}.{role} must have a mean linear in x and a variance free of x.")
        if isinstance(prior, Diffuse) and dependence(
            lambda v, law=law: kalman.affine_form(law(rebuild(v)), x.shape).matrix,  # type: ignore[misc]
            values,
        ):
            raise ValueError(
                f"The coefficients of x in {name}.{role} depend on the latent variables, so a flat prior "
                "would weigh their values arbitrarily. Give the first state a Gaussian distribution."
            )


def predict(belief: GaussianBelief, law: Law) -> GaussianBelief:
    """The belief one period later."""
    if belief.loc.ndim:
        return kalman.predict(belief, kalman.affine_form(law, belief.loc.shape))
    loc, slope, variance = _scalar_form(law, belief.loc)
    diffuse = None if belief.diffuse is None else jnp.where(slope == 0, 0.0, belief.diffuse)
    return GaussianBelief(loc, slope**2 * belief.covariance + variance, diffuse)


def update(belief: GaussianBelief, law: Law, datum: Datum) -> tuple[GaussianBelief, Float[Array, ""]]:
    """The belief given the observation, and its log density."""
    if belief.loc.ndim or datum.y.ndim:
        return kalman.update(belief, kalman.affine_form(law, belief.loc.shape), datum.y, datum.observed)
    expected, slope, noise = _scalar_form(law, belief.loc)
    error, variance, diffuse, counts = datum.y - expected, belief.covariance[0, 0], None, datum.observed
    if belief.diffuse is not None:
        identifies = datum.observed & (belief.diffuse[0, 0] != 0) & (slope != 0)
        counts &= ~identifies
    spread = jnp.where(counts, slope**2 * variance + noise, 1.0)
    precision = 1 / spread
    gain = jnp.where(counts, slope * variance * precision, 0.0)
    variance = jnp.where(counts, variance * (noise * precision), variance)
    if belief.diffuse is not None:
        inverse = 1 / jnp.where(identifies, slope, 1.0)
        gain, variance = (
            jnp.where(identifies, inverse, gain),
            jnp.where(identifies, noise * inverse**2, variance),
        )
        diffuse = jnp.where(identifies, 0.0, belief.diffuse)
    density = jnp.where(counts, -0.5 * (error**2 * precision + jnp.log(spread)) - HALF_LOG_TWO_PI, 0.0)
    return GaussianBelief(belief.loc + gain * error, variance.reshape(1, 1), diffuse), density


def _scalar_form(law: Law, x: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """The mean at `x`, its slope and the variance."""
    mean, slope = jax.jvp(lambda x: law(x).loc, (x,), (jnp.ones_like(x),))
    return mean, slope, law(x).variance()
