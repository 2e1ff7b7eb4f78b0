"""A model as a recursion in standard normal shocks, and its expansion about a path.

Each state is a function of the last one and of a shock. A singular covariance then needs no special care,
and a flat prior is a first shock with no precision.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs.kalman import as_belief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.filters.laplace.signals import Density, density_of
from jaxfilter.numerics.linalg import matmul, matvec, square_root
from jaxfilter.numerics.stacks import at, per_time


class Path(NamedTuple):
    """States, and shocks that lead to them. Until a search converges they need not agree."""

    states: Float[Array, "time n"]
    shocks: Float[Array, "time n"]


class Moves(NamedTuple):
    """Each state is about offset + matrix x + root shock, where x is the state before."""

    offset: Float[Array, "time n"]
    matrix: Float[Array, "time n n"]
    root: Float[Array, "time n n"]


class Time(NamedTuple):
    """One time's data, and what is known of its move before any search."""

    datum: Datum
    u: PyTree
    """The inputs of the move. The first time, which has none, borrows the second's."""
    first: Bool[Array, ""]
    moves: Moves


@dataclasses.dataclass(frozen=True)
class System:
    """A model with its data. It lives inside one trace."""

    model: Model
    structure: Structure
    times: Time
    flat: Float[Array, " n"]
    """One for each flat component of the first state."""
    pinned: Float[Array, "n n"]
    """A standard normal precision for the flat directions that nothing sees."""

    @classmethod
    def of(cls, model: Model, structure: Structure, prior: Any, data: Datum) -> "System":
        length, belief = len(data.y), as_belief(prior)
        size, first = belief.loc.size, jnp.arange(length) == 0
        flat = jnp.zeros(size) if belief.diffuse is None else jnp.diagonal(belief.diffuse)
        start = Moves(
            belief.loc.ravel(), jnp.zeros((size, size)), square_root(belief.covariance) + jnp.diag(flat)
        )
        u = at(data.u, jnp.minimum(jnp.maximum(jnp.arange(length), 1), length - 1))
        times = Time(data, u, first, jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape)), start))
        system = cls(model, structure, times, flat, jnp.zeros((size, size)))
        if system.linear:
            zeros = jnp.zeros((length, size))
            system = dataclasses.replace(system, times=times._replace(moves=system._tangents(zeros, zeros)))
        return system

    @property
    def size(self) -> int:
        return len(self.flat)

    @property
    def linear(self) -> bool:
        return self.structure.transition.linear

    @property
    def data(self) -> Datum:
        return self.times.datum

    def density(self, datum: Datum) -> Density:
        return density_of(self.model, datum, self.structure.state_shape)

    def precision(self, first: Bool[Array, ""]) -> Float[Array, "n n"]:
        """That of a time's shock."""
        return jnp.eye(self.size) + jnp.where(first, self.pinned - jnp.diag(self.flat), 0.0)

    def prior_square(self, shocks: Float[Array, "k n"], first: Bool[Array, ""]) -> Float[Array, " k"]:
        """Each shock's squared length in that precision."""
        if not self.structure.diffuse:
            return jnp.sum(shocks**2, axis=1)
        return jnp.sum(shocks * matmul(shocks, self.precision(first)), axis=1)

    def transition(self, x: Float[Array, " n"], shock: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
        shape = self.structure.state_shape
        return transition_of(self.model, x.reshape(shape), u).from_standard(shock.reshape(shape)).ravel()

    def move(
        self, states: Float[Array, "k n"], shocks: Float[Array, "k n"], time: Time
    ) -> Float[Array, "k n"]:
        """The next states."""
        offset, matrix, root = time.moves
        known = offset[None] + matmul(shocks, root.T)
        if self.linear:
            return known + matmul(states, matrix.T)
        return jnp.where(time.first, known, jax.vmap(self.transition, (0, 0, None))(states, shocks, time.u))

    def before(self, states: Float[Array, "time n"]) -> Float[Array, "time n"]:
        """The state before each time. The first time's is never used, but is one that the model can take."""
        return jnp.concatenate([self.times.moves.offset[:1], states[:-1]])

    def moves(self, path: Path) -> Moves:
        """The tangent of each move."""
        return self.times.moves if self.linear else self._tangents(self.before(path.states), path.shocks)

    def _tangents(self, before: Float[Array, "time n"], shocks: Float[Array, "time n"]) -> Moves:
        def tangent(x: Array, shock: Array, u: PyTree) -> Moves:
            (matrix, root), after = jax.jacfwd(
                lambda x, e: (self.transition(x, e, u),) * 2, (0, 1), has_aux=True
            )(x, shock)
            return Moves(after - matvec(matrix, x) - matvec(root, shock), matrix, root)

        found, first = jax.vmap(tangent)(before, shocks, self.times.u), self.times.first
        return jax.tree.map(
            lambda own, start: jnp.where(per_time(first, own), start, own), found, self.times.moves
        )
