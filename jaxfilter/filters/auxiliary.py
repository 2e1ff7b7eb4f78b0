"""The auxiliary particle filter (Pitt and Shephard 1999; Ng 2012, section 2.4.6)."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.beliefs import GaussianBelief, Particles
from jaxfilter.core.interface import Datum, Step, require_choice
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import linalg, noise, operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.filters import gaussian
from jaxfilter.filters.particles import ParticleFilter, degeneracy, normalise, weigh
from jaxfilter.resampling.discrete import SCHEMES
from jaxfilter.resampling.primitives import take

# The share of ancestors chosen without looking ahead. It bounds the harm of a poor look-ahead, and keeps
# the likelihood unbiased where the look-ahead is zero but the observation is possible.
_DEFENSIVE_SHARE = 0.1


class Auxiliary(ParticleFilter):
    """The particle filter that looks at the next observation before it resamples.

    Its likelihood is unbiased but jumps as the parameters move; its gradient is as in `Bootstrap`.

    Args:
        num_particles: The number of particles.
        adaptation: "generic" judges each particle by the observation's density at its expected successor.
            "first-order" also shifts a Gaussian transition along the gradient of that log density.
            "full" draws from the exact conditional, and needs a Gaussian transition and a linear Gaussian
            observation. "auto" is "full" where the model allows and "generic" elsewhere.
        resampling: "systematic", "stratified", "multinomial" or "residual".
    """

    smooth: ClassVar[bool] = False

    adaptation: str = eqx.field(default="auto", static=True, kw_only=True)
    resampling: str = eqx.field(default="systematic", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("adaptation", self.adaptation, ("auto", "generic", "first-order", "full"))
        require_choice("resampling", self.resampling, SCHEMES)

    def obstacle(self, structure: Structure) -> str | None:
        if self.adaptation in ("first-order", "full") and not structure.transition.gaussian:
            return f"{self.adaptation} adaptation needs a Gaussian transition"
        if self.adaptation == "full" and not structure.observation.linear_gaussian:
            return "full adaptation needs a linear Gaussian observation"
        if structure.discrete_state:
            return "a discrete state has no expected successor to look ahead from"
        return None

    def specialise(self, structure: Structure) -> Self:
        if self.adaptation != "auto":
            return self
        full = dataclasses.replace(self, adaptation="full")
        return dataclasses.replace(self, adaptation="generic") if full.obstacle(structure) else full

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        if self.adaptation != "full" or not isinstance(prior, Gaussian):
            return super().init(model, prior, datum)
        points, density = jax.vmap(lambda z: _draw_exactly(model, prior, datum, z))(
            self._noise(prior.loc, datum)
        )
        return weigh(points, density - math.log(self.num_particles))

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        def moving(x: Array) -> Any:
            return transition_of(model, x, datum.u)

        look = {"generic": _look_at_centre, "first-order": _look_tilted, "full": _look_exactly}[
            self.adaptation
        ]
        promise = jax.vmap(lambda x: look(model, moving(x), datum))(state.points)
        preferred, total, largest = normalise(lax.stop_gradient(state.log_weights + promise))
        ancestors, log_weights = self._resample(state, jnp.exp(preferred), jnp.isfinite(total), datum)
        if self.adaptation == "generic":
            return self.move_and_weigh(model, take(state.points, ancestors), log_weights, datum)

        draw = _draw_exactly if self.adaptation == "full" else _draw_tilted
        points, ratios = jax.vmap(lambda x, z: draw(model, moving(x), datum, z))(
            take(state.points, ancestors), self._noise(state.points[0], datum)
        )
        step = weigh(points, log_weights + ratios)
        # Even final weights can hide that every particle has the same ancestor.
        return step._replace(warning=jnp.maximum(step.warning, degeneracy(largest, self.num_particles)))

    def _noise(self, like: Array, datum: Datum) -> Float[Array, "n *state"]:
        assert datum.key is not None
        return noise.normal(datum.key, (self.num_particles, *like.shape))

    def _resample(
        self, state: Particles, preferred: Float[Array, " n"], usable: Bool[Array, ""], datum: Datum
    ) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        """Ancestors drawn by the `preferred` chances if `usable`, and log weights that undo the choice."""
        assert datum.key is not None
        plain = lax.stop_gradient(state.weights)
        chances = jnp.where(usable, preferred, plain)
        if self.adaptation != "full":
            chances = (1 - _DEFENSIVE_SHARE) * chances + _DEFENSIVE_SHARE * plain
        ancestors = SCHEMES[self.resampling](datum.key, chances)
        expected = take(chances, ancestors) * self.num_particles
        return ancestors, take(state.log_weights, ancestors) - jnp.log(expected)


def _look_at_centre(model: Model, prior: Any, datum: Datum) -> Float[Array, ""]:
    return datum.log_density(model, operations.centre_and_spread(prior)[0])


def _condition(model: Model, prior: Gaussian, datum: Datum) -> tuple[GaussianBelief, Float[Array, ""]]:
    observation = gaussian.affine_form(lambda x: observation_of(model, x, datum.u), prior.loc.shape)
    return gaussian.update(gaussian.as_belief(prior), observation, datum.y, datum.observed)


def _look_exactly(model: Model, prior: Gaussian, datum: Datum) -> Float[Array, ""]:
    return _condition(model, prior, datum)[1]


def _draw_exactly(model: Model, prior: Gaussian, datum: Datum, z: Array) -> tuple[Array, Float[Array, ""]]:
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


def _look_tilted(model: Model, prior: Gaussian, datum: Datum) -> Float[Array, ""]:
    level, slope = _tangent(model, prior, datum)
    return level + jnp.sum(slope**2) / 2


def _draw_tilted(model: Model, prior: Gaussian, datum: Datum, z: Array) -> tuple[Array, Float[Array, ""]]:
    """A draw from the prior tilted by the tangent, and the log of target over proposal density."""
    _, slope = _tangent(model, prior, datum)
    x = prior.from_standard(z + slope)
    return x, datum.log_density(model, x) - jnp.sum(slope * (z + slope / 2))
