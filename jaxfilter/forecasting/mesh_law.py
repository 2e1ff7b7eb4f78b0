"""A predictive distribution on an uneven mesh, which stays exact far into heavy tails."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from jaxfilter.filters.mesh.belief import MeshBelief
from jaxfilter.forecasting.law import LANDMARK_SCORES, Predictive
from jaxfilter.numerics.arrays import as_float

_REFINEMENT = 8


class MeshPredictive(Predictive):
    """A scalar density known on a mesh. A sum that far out is no use for moments, so they are given."""

    density: MeshBelief
    moments: tuple[Float[Array, "*value"], Float[Array, "*value"]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.moments[0].shape

    def mean(self) -> Float[Array, "*value"]:
        return self.moments[0]

    def variance(self) -> Float[Array, "*value"]:
        return self.moments[1]

    def _log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.density.mesh.interpolate(self.density.log_densities, values)

    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        return jnp.where(jnp.all(observed), self._log_density(y.reshape(1))[0], 0.0)

    def _refined(self) -> tuple[Array, Array, Array]:
        """Finer nodes, their masses, and the distribution function there by the corrected trapezoid rule."""
        fine = self.density.mesh.layout.nodes(_REFINEMENT * (len(self.density.points) - 1) + 1)
        masses = jax.nn.softmax(self._log_density(fine.points) + fine.log_gaps)
        padded = jnp.pad(masses, 1)
        correction = jnp.clip((padded[2:] - padded[:-2]) / 24, -masses / 4, masses / 4)
        return fine.points, masses, jnp.cumsum(masses) - masses / 2 - correction

    def cdf(self, y: Array) -> Float[Array, "*value"]:
        mesh, (_, masses, levels) = self.density.mesh, self._refined()
        position = (mesh.layout.at(y.reshape(1))[0][0] - mesh.first) / mesh.step * _REFINEMENT
        cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, len(masses) - 2).astype(jnp.int32)
        s, rise = jnp.clip(position - cell, 0, 1), levels[cell + 1] - levels[cell]
        bend = (1 - s) * (masses[cell] - rise) - s * (masses[cell + 1] - rise)
        return jnp.clip(levels[cell] + s * rise + s * (1 - s) * bend, 0, 1).reshape(y.shape)

    def landmarks(self) -> Float[Array, "landmark *value"]:
        weights = self.density.weights
        levels = jnp.cumsum(weights) - weights / 2
        found = jnp.interp(ndtr(as_float(LANDMARK_SCORES)), levels, self.density.mesh.points)
        return lax.stop_gradient(found).reshape(-1, *self.shape)
