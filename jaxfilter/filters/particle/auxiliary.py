"""The auxiliary particle filter (Pitt and Shephard 1999; Ng 2012, section 2.4.6)."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.engine.filter import Step
from jaxfilter.engine.needs import Need
from jaxfilter.filters.particle.adaptation import (
    adaptation_obstacle,
    draw_exactly,
    draw_tilted,
    look_at_centre,
    look_exactly,
    look_tilted,
)
from jaxfilter.filters.particle.ancestry import ResamplingFilter
from jaxfilter.filters.particle.weights import degeneracy, weigh
from jaxfilter.numerics import noise
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling.discrete import SCHEMES
from jaxfilter.support.checks import require_choice

# The share of ancestors chosen without looking ahead. It bounds the harm of a poor look-ahead, and keeps
# the likelihood unbiased where the look-ahead is zero but the observation is possible.
_DEFENSIVE_SHARE = 0.1


class Auxiliary(ResamplingFilter):
    """The particle filter that looks at the next observation before it resamples.

    It follows Pitt and Shephard (1999). Its likelihood is unbiased but jumps as the parameters move. Unless
    it is fully adapted, it chooses a tenth of the ancestors without looking ahead, which bounds the harm of a
    poor look-ahead.

    Args:
        num_particles: The number of particles.
        adaptation: "generic" judges each particle by the observation's density at its expected successor.
            "first-order" also shifts a Gaussian transition along the gradient of that log density.
            "full" draws from the exact conditional, and needs a Gaussian transition and a linear Gaussian
            observation. "auto" is "full" where the model allows and "generic" elsewhere.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        score: The gradient estimate, as in `Bootstrap`.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, y = jf.models.StochasticVolatility(0.9, 0.3, 1.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y, jf.filters.Auxiliary(), key=jax.random.key(0)):.0f}")
        -8
    """

    needs: ClassVar = (Need.CONTINUOUS_STATE,)

    adaptation: str = eqx.field(default="auto", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("adaptation", self.adaptation, ("auto", "generic", "first-order", "full"))

    def obstacle(self, structure: Structure) -> str | None:
        return super().obstacle(structure) or adaptation_obstacle(self.adaptation, structure)

    def specialise(self, structure: Structure) -> Self:
        best = "generic" if adaptation_obstacle("full", structure) else "full"
        adaptation = best if self.adaptation == "auto" else self.adaptation
        return dataclasses.replace(super().specialise(structure), adaptation=adaptation)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        if self.adaptation != "full" or not isinstance(prior, Gaussian):
            return super().init(model, prior, datum)
        points, density = jax.vmap(lambda z: draw_exactly(model, prior, datum, z))(
            self._noise(prior.loc, datum)
        )
        return weigh(points, density - math.log(self.num_particles))

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        def moving(x: Array) -> Any:
            return transition_of(model, x, datum.u)

        look = {"generic": look_at_centre, "first-order": look_tilted, "full": look_exactly}[self.adaptation]
        promise = jax.vmap(lambda x: look(model, moving(x), datum))(state.points)
        preferred, total, largest = normalise(lax.stop_gradient(state.log_weights + promise))
        ancestors, log_weights = self._resample(state, jnp.exp(preferred), jnp.isfinite(total), datum)
        parents = take(state.points, ancestors)
        if self.adaptation == "generic":
            points, ratios = self._move(model, parents, datum)
        else:
            draw = draw_exactly if self.adaptation == "full" else draw_tilted
            z = self._noise(parents[0], datum)
            points, ratios = jax.vmap(lambda x, z: draw(model, moving(x), datum, z))(parents, z)
        step = self._finish(model, state, ancestors, (points, log_weights + ratios), datum)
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
