"""The particle filter whose likelihood is continuous in the parameters (McCulloch 2021, section 4)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core.beliefs import Particles
from jaxfilter.core.interface import Datum, Step, require_choice
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import noise, operations
from jaxfilter.distributions.base import as_float
from jaxfilter.filters.particles import ParticleFilter, weigh
from jaxfilter.resampling import continuous, lattice
from jaxfilter.resampling.primitives import sort_order, take

_PAIRING_STREAM = 2


class Continuous(ParticleFilter):
    """The particle filter for gradients: with a fixed key its likelihood has no jumps.

    Each step sorts the particles, resamples them by rank, and moves them through the transition's quantile
    function. The likelihood is consistent but, unlike that of `Bootstrap`, not exactly unbiased.

    Args:
        num_particles: The number of particles.
        resampling: "averaged" takes the mean of each rank stratum, and spends extra particles of small
            weight on the tails of the state and of the noise. "interpolated" takes equally weighted medians
            from the interpolated distribution function (Malik and Pitt 2011).
        propagation: How ranks are paired with a stratified sample of the noise: by a randomly rotated
            "lattice", or by a random permutation ("stratified"). "independent" draws plain noise, as do the
            others when the transition has no quantile function.
    """

    resampling: str = eqx.field(default="averaged", static=True, kw_only=True)
    propagation: str = eqx.field(default="lattice", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("resampling", self.resampling, ("averaged", "interpolated"))
        require_choice("propagation", self.propagation, ("lattice", "stratified", "independent"))

    def obstacle(self, structure: Structure) -> str | None:
        if structure.state_shape not in ((), (1,)):
            return f"it needs a scalar state, not one of shape {structure.state_shape}"
        for law in (structure.initial, structure.transition):
            if law.discrete or not law.reparameterised:
                return f"draws from its {law.name} distribution do not move smoothly with the parameters"
        return None

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        count = self.num_particles
        return self._propagate(model, lambda _: prior, jnp.zeros(count), jnp.full(count, 1 / count), datum)

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        count = self.num_particles
        if self.resampling == "averaged":
            points = continuous.averaged(state.points.ravel(), state.weights)
            masses = as_float(continuous.tapered_masses(count))
        else:
            points = continuous.interpolated(state.points.ravel(), state.weights)
            masses = jnp.full(count, 1 / count)
        points = points.reshape(state.points.shape)
        return self._propagate(model, lambda x: transition_of(model, x, datum.u), points, masses, datum)

    def _propagate(
        self,
        model: Model,
        make: Callable[[Array], Any],
        points: Array,
        masses: Float[Array, " n"],
        datum: Datum,
    ) -> Step:
        assert datum.key is not None
        if self.propagation == "independent" or not has_inverse(make(points[0])):
            moved, _ = operations.draw_each(make, points, datum.key)
            return weigh(moved, jnp.log(masses) + datum.log_densities(model, moved))

        count = self.num_particles
        levels, weights = lattice.medians(count), np.full(count, 1 / count)
        if self.resampling == "averaged":
            levels, weights = lattice.tapered_levels(count)
        # The noise stays in place and the particles come to it, so its quantiles are computed only once.
        partners = pairing(datum.key, count, self.propagation)
        moved = jax.vmap(lambda x, p: invert(make(x), p))(take(points, partners), inside_unit(levels))
        total = jnp.sum(take(masses, partners) * as_float(weights))
        log_weights = take(jnp.log(masses), partners) + as_float(np.log(weights)) - jnp.log(total)
        return weigh(moved, log_weights + datum.log_densities(model, moved))


def pairing(key: PRNGKeyArray, count: int, kind: str) -> Int[Array, " n"]:
    """A random permutation that gives each noise stratum the rank of its particle."""
    if kind == "stratified":
        return sort_order(noise.uniform(key, (count,), _PAIRING_STREAM))
    rotation = jnp.minimum((noise.uniform(key, (), _PAIRING_STREAM) * count).astype(jnp.int32), count - 1)
    ranks = lattice.lattice_ranks(count) + rotation
    return jnp.where(ranks >= count, ranks - count, ranks)


def inside_unit(levels: Float[np.ndarray, " n"]) -> Float[Array, " n"]:
    """Probability levels that stay clear of 0 and 1 in the default float type."""
    margin = float(jnp.finfo(jnp.result_type(float)).eps)
    return as_float(np.clip(levels, margin, 1 - margin))


def has_inverse(distribution: Any) -> bool:
    """Whether `invert` works."""
    return hasattr(distribution, "from_standard") or operations.has_quantile(distribution)


def invert(distribution: Any, level: Float[Array, ""]) -> Array:
    """The quantile of a distribution over a scalar or a vector of one."""
    levels = jnp.broadcast_to(level, operations.value_shape(distribution))
    if hasattr(distribution, "from_standard"):
        return distribution.from_standard(noise.normal_quantile(levels))
    return distribution.quantile(levels)
