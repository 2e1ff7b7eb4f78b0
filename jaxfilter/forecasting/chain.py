"""The future of a linear Gaussian model in closed form.

The state, the past that the model reads, the observation and what is forecast make one vector, which is a
linear Gaussian chain. Known future observations are exact measurements of it, and are smoothed as any others.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.kalman import Affine
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.normal_mixtures import is_linear_mixture
from jaxfilter.filters.kalman.backward import carried, draw_paths, smooth_linear
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.paths import pushed, with_past
from jaxfilter.forecasting.predictive import NormalPredictive
from jaxfilter.numerics import linalg
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, later
from jaxfilter.tracing import Dependence, dependence

# A mixture whose covariances would hold more numbers than this is simulated instead.
_MOST_NUMBERS = 2**25


class Chain(NamedTuple):
    """The layout of the vector. Without a `target` it ends with the observation."""

    outlook: Outlook
    target: bool

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        outlook, nothing = self.outlook, (0,)
        return [
            outlook.structure.state_shape,
            nothing if outlook.past is None else outlook.past.shape,
            outlook.structure.observation.shape if outlook.needs_observations else nothing,
            outlook.target.shape if self.target else nothing,
        ]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, z: Array) -> list[Array]:
        parts = jnp.split(z, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def is_normal(self) -> bool:
        """Whether the chain is linear and Gaussian, and starts from a mixture of normals that is not vast."""
        outlook, zero = self.outlook, jnp.zeros(self.size)
        mixture, u = outlook.belief._as_mixture(), at(outlook.data(outlook.key).u, 0)
        if mixture is None or not eqx.is_inexact_array(example_state(outlook.model)):
            return False
        if (count := len(mixture.log_weights)) > 1 and count * outlook.horizon * self.size**2 > _MOST_NUMBERS:
            return False
        for law_of in (transition_of, observation_of)[: 1 + outlook.needs_observations]:

            def law(z: Array, law_of: PyTree = law_of) -> PyTree:
                x, past, *_ = self.split(z)
                return law_of(outlook.model, x, with_past(u, past if past.size else None))

            if not (isinstance(law(zero), Gaussian) and is_linear_mixture(law, zero)):
                return False
        return not self.target or dependence(lambda z: self._term(z, u), zero) <= Dependence.AFFINE

    def _term(self, z: Array, u: PyTree) -> Array:
        x, _, y, _ = self.split(z)
        return self.outlook.term(x, y, u)

    def _step(self, z: Array, errors: Array, u: PyTree) -> Array:
        outlook, (x, past, y, total), (shock, _, noise, _) = self.outlook, self.split(z), self.split(errors)
        own = with_past(u, past if past.size else None)
        x = transition_of(outlook.model, x, own).from_standard(shock)
        if y.size:
            y = observation_of(outlook.model, x, own).from_standard(noise)
        if self.target:
            total = outlook.term(x, y, u) + (total if outlook.cumulative else 0.0)
        return jnp.concatenate(
            [part.ravel() for part in (x, pushed(past, y) if past.size else past, y, total)]
        )

    def _transition(self, u: PyTree) -> Affine:
        zero = jnp.zeros(self.size)
        matrix, root = jax.jacfwd(self._step, (0, 1))(zero, zero, u)
        return Affine(matrix, self._step(zero, zero, u), linalg.times(root, root))

    def smoothed(self) -> tuple[Float[Array, " k"], Array, Array, PyTree, Bool[Array, "horizon size"]]:
        """For each normal its log weight, means, covariances and backward kernels; and what is flat."""
        outlook, data = self.outlook, self.outlook.data(self.outlook.key)
        moves = eqx.filter_vmap(self._transition, axis_size=outlook.horizon)(data.u)
        mixture, given = outlook.belief._as_mixture(), outlook.given
        rows = jax.jacfwd(lambda z: self.split(z)[2].ravel())(jnp.zeros(self.size))
        see = Affine(rows, jnp.zeros(len(rows)), jnp.zeros((len(rows), len(rows))), True)
        if given is not None:
            data = data._replace(y=jnp.nan_to_num(given), observed=~jnp.isnan(given))

        def step(belief: GaussianBelief, item: tuple[PyTree, Datum]) -> PyTree:
            belief, density = kalman.predict(belief, Affine(*item[0])), jnp.zeros(())
            if given is not None:
                belief, density = kalman.update(belief, see, item[1].y, item[1].observed)
            return belief, (belief, density)

        def one(part: GaussianBelief) -> PyTree:
            extra = self.size - part.loc.size
            past = jnp.zeros(0) if outlook.past is None else data.u.past[0].ravel()
            loc = jnp.concatenate([part.loc.ravel(), past, jnp.zeros(extra - len(past))])
            start = GaussianBelief(loc, jnp.pad(part.covariance, (0, extra)))
            filtered, densities = lax.scan(step, start, (moves[:3], data))[1]
            flat = jnp.zeros(filtered.loc.shape, bool)
            if part.diffuse is not None:
                flat = jnp.any(carried(jnp.pad(part.diffuse, (0, extra)), moves.matrix) != 0, axis=2)
            if given is None:
                return densities.sum(), filtered.loc, filtered.covariance, None, flat
            flat |= jnp.any(jax.vmap(lambda row: self.split(row)[2])(flat) & data.observed)
            onwards = Affine(moves.matrix[1:], moves.offset[1:], moves.noise[1:])
            sights = eqx.filter_vmap(lambda: see, axis_size=outlook.horizon - 1)()
            return densities.sum(), *smooth_linear(filtered, onwards, sights, later(data)), flat

        densities, means, covariances, kernels, flat = jax.vmap(one)(mixture.components)
        return (
            jax.nn.log_softmax(mixture.log_weights + densities),
            means,
            covariances,
            kernels,
            flat.any(axis=0),
        )


def normal_laws(outlook: Outlook) -> NormalPredictive:
    """Each time's distribution, stacked."""
    chain, shape = Chain(outlook, True), outlook.target.shape
    log_weights, means, covariances, _, flat = chain.smoothed()
    own = slice(chain.size - math.prod(shape), None)

    def at_one_time(means: Array, covariances: Array, flat: Array) -> NormalPredictive:
        covariances = covariances[:, own, own]
        directions = jnp.broadcast_to(jnp.diag(flat[own].astype(float)), covariances.shape)
        parts = GaussianBelief(means[:, own].reshape(-1, *shape), covariances, directions)
        return NormalPredictive(GaussianMixture(log_weights, parts))

    return jax.vmap(at_one_time, (1, 1, 0))(means, covariances, flat)


def normal_paths(outlook: Outlook, key: PRNGKeyArray, count: int) -> Float[Array, "horizon count ..."]:
    """Exact joint draws given the known observations, before any last change of scale."""
    chain, (choosing, drawing) = Chain(outlook, False), jax.random.split(key)
    log_weights, *parts, _ = chain.smoothed()
    chosen = discrete.multinomial(choosing, jnp.exp(log_weights), count)

    def keep(paths: Array, item: PyTree) -> tuple[Array, None]:
        number, (means, covariances, kernels) = item
        own = draw_paths(means, covariances, kernels, count, drawing, None)
        return jnp.where((chosen == number)[:, None, None], own, paths), None

    paths = lax.scan(
        keep, jnp.zeros((count, outlook.horizon, chain.size)), (jnp.arange(len(log_weights)), parts)
    )[0]
    terms = jax.vmap(jax.vmap(chain._term, (0, None)), (1, 0))(paths, outlook.data(outlook.key).u)
    return jnp.cumsum(terms, axis=0) if outlook.cumulative else terms
