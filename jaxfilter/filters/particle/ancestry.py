"""Particle filters that resample discretely, and the gradient estimates that suit them.

Differentiating such a filter as it stands ignores the effect of the parameters on who survives, and is
biased however many particles there are. Both estimates here put that effect back, as terms that are zero in
value, so they cost nothing unless a gradient is taken.
"""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Step
from jaxfilter.engine.needs import Need, unmet
from jaxfilter.filters.particle.base import ParticleFilter, following
from jaxfilter.filters.particle.weights import weigh
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling import discrete
from jaxfilter.support.checks import require_choice

_RIVAL_STREAM = 3


class ResamplingFilter(ParticleFilter):
    """A particle filter with an unbiased likelihood, in which each particle has one ancestor."""

    smooth: ClassVar[bool] = False
    unbiased: ClassVar[bool] = True

    resampling: str = eqx.field(default="systematic", static=True, kw_only=True)
    score: str = eqx.field(default="auto", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("resampling", self.resampling, discrete.SCHEMES)
        require_choice("score", self.score, ("auto", "backward", "path"))

    @property
    def _moves_points(self) -> bool:
        return self.score != "backward"

    def obstacle(self, structure: Structure) -> str | None:
        return unmet((*self.needs, *[Need.TRANSITION_DENSITY] * (self.score == "backward")), structure)

    def specialise(self, structure: Structure) -> Self:
        if self.score != "auto":
            return self
        # Fisher's identity requires a support that does not move with the parameters.
        return dataclasses.replace(
            self, score="backward" if structure.transition._traits.fixed_support else "path"
        )

    def _move(self, model: Model, points: Array, datum: Datum) -> tuple[Array, Float[Array, " n"]]:
        """Independent draws from the transition, and the log densities of the observation."""
        assert datum.key is not None
        moved, scores = operations.draw_each(lambda x: transition_of(model, x, datum.u), points, datum.key)
        moved = moved.astype(points.dtype)
        return moved, scores + datum.log_densities(model, moved)

    def _finish(
        self,
        model: Model,
        before: Particles,
        ancestors: Int[Array, " n"],
        after: tuple[Array, Float[Array, " n"]],
        datum: Datum,
    ) -> Step:
        """The step that ends with the points and log weights `after`, which carry gradients along paths."""
        step, count = self._weigh(model, before, ancestors, after, datum), len(ancestors)
        drift = discrete.SCATTER[self.resampling] / count
        return following(before, step, ancestors, drift and drift * jnp.any(ancestors != jnp.arange(count)))

    def _weigh(
        self,
        model: Model,
        before: Particles,
        ancestors: Int[Array, " n"],
        after: tuple[Array, Float[Array, " n"]],
        datum: Datum,
    ) -> Step:
        points, log_weights = after
        if self.score != "backward":
            return weigh(points, log_weights)
        fixed = lax.stop_gradient(points)
        # A degenerate transition has no density to weigh other ancestors by, so it keeps to the paths.
        has_density = jnp.isfinite(_transition_densities(model, before, ancestors, fixed, datum)).all()
        carrier = lax.cond(
            has_density, lambda: _backward_terms(model, before, ancestors, fixed, datum), lambda: log_weights
        )
        if jnp.issubdtype(points.dtype, jnp.floating):
            fixed += gradient_only(jnp.where(has_density, 0.0, points))
        return weigh(fixed, lax.stop_gradient(log_weights) + gradient_only(carrier))


def _transition_densities(
    model: Model, before: Particles, parents: Int[Array, " n"], points: Array, datum: Datum
) -> Float[Array, " n"]:
    def density(parent: Array, child: Array) -> Float[Array, ""]:
        return operations.log_density(transition_of(model, parent, datum.u), child)

    return jax.vmap(density)(take(before.points, parents), points)


def _backward_terms(
    model: Model, before: Particles, ancestors: Int[Array, " n"], points: Array, datum: Datum
) -> Float[Array, " n"]:
    """Terms whose gradient is each particle's expected score given its position.

    Each particle averages over its own ancestor and a rival drawn from the last filter, in the proportions
    of Barker's acceptance rule. The averaging stops the histories from collapsing onto one, so the variance
    grows like T rather than T squared (Olsson and Westerborn 2017; Dau and Chopin 2023).
    """
    assert datum.key is not None
    count = len(ancestors)
    turn = (noise.uniform(datum.key, (), _RIVAL_STREAM) * count).astype(jnp.int32)
    rivals = jnp.roll(discrete.systematic(datum.key, lax.stop_gradient(before.weights)), turn)
    own = _transition_densities(model, before, ancestors, points, datum)
    possible = jnp.isfinite(_transition_densities(model, before, rivals, points, datum))
    rivals = jnp.where(possible, rivals, ancestors)
    other = _transition_densities(model, before, rivals, points, datum)
    share = lax.stop_gradient(jax.nn.sigmoid(other - own))
    own, other = own + take(before.log_weights, ancestors), other + take(before.log_weights, rivals)
    return (1 - share) * own + share * other + datum.log_densities(model, points)
