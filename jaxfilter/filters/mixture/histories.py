"""One Kalman filter for each recent history of the regimes: how they branch, and how they are merged again.

Histories are numbered as in `numerics.chains`, with the present regime as the first digit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.conditional_mixture import RegimeMixture
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.distributions.finite import listing
from jaxfilter.distributions.regimes import Regimes
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.status import flag
from jaxfilter.filters.finite.moves import moves_from
from jaxfilter.filters.mixture import conditional
from jaxfilter.numerics import chains
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.stacks import at


class Branches(NamedTuple):
    """Each of k histories followed by each of m regimes."""

    log_weights: Float[Array, "k m"]
    beliefs: GaussianBelief
    before: Array
    """The regime of each history."""
    after: Array
    """The m next regimes."""
    code: Int[Array, ""]


def _chain(model: Model, u: PyTree) -> tuple[Any, Any]:
    """The first distribution of the regime and its transition. A linear model has a single regime."""
    only = Regimes(jnp.ones(1))
    return (isinstance(model, LatentMarkov) and model._latent_chain(u)) or (only, lambda _: only)


def begin(model: Model, datum: Datum, depth: int) -> Step:
    """The histories given the first observation. Those that differ only before it have no probability."""
    first = listing(_chain(model, datum.u)[0])
    regimes = as_float(first.values)
    conditional.require_linear_gaussian(model, regimes[0], datum.u, "Kim")

    def one(z: Array) -> tuple[GaussianBelief, Array]:
        prior = kalman.as_belief(conditional.prior_given(model, z))
        return conditional.update(prior, conditional.observation_given(model, z, datum.u), datum)

    beliefs, densities = jax.vmap(one)(regimes)
    log_weights, increment, _ = normalise(first.log_chances + densities)
    pasts = len(regimes) ** (depth - 1)
    log_weights = jnp.where(jnp.arange(pasts)[None, :] == 0, log_weights[:, None], -jnp.inf).ravel()
    loc, covariance, latent = (
        jnp.repeat(x, pasts, axis=0) for x in (beliefs.loc, beliefs.covariance, regimes)
    )
    counts = first.counts if conditional.is_markov(model) else ()
    mixture = RegimeMixture(log_weights, loc, covariance, at(beliefs.diffuse, 0), latent, counts)
    return Step(mixture, increment, flag(~first.proper, Code.NOT_PROBABILITIES))


def predicted(model: Model, mixture: RegimeMixture, u: PyTree) -> Branches:
    """The branches before their observation."""
    first, make = _chain(model, u)
    pasts = len(mixture.log_weights) // len(mixture.regimes)
    moves = moves_from(make, first, mixture.regimes)
    before, after = jnp.repeat(as_float(moves.origins), pasts, axis=0), as_float(moves.to.values)

    def one(loc: Array, covariance: Array, before: Array, after: Array) -> GaussianBelief:
        law = conditional.transition_given(model, before, after, u)
        return conditional.predict(GaussianBelief(loc, covariance, mixture.diffuse), law)

    each = jax.vmap(jax.vmap(one, (None, None, None, 0)), (0, 0, 0, None))
    return Branches(
        mixture.log_weights[:, None] + jnp.repeat(moves.logs, pasts, axis=0),
        each(mixture.loc, mixture.covariance, before, after),
        before,
        after,
        moves.code(mixture.log_weights.reshape(-1, pasts).max(axis=1)),
    )


def observed(model: Model, branches: Branches, datum: Datum) -> Branches:
    """The branches given their observation, whose density is the sum of their weights."""
    flat = at(branches.beliefs.diffuse, (0, 0))

    def one(loc: Array, covariance: Array, z: Array) -> tuple[GaussianBelief, Array]:
        law = conditional.observation_given(model, z, datum.u)
        return conditional.update(GaussianBelief(loc, covariance, flat), law, datum)

    each = jax.vmap(jax.vmap(one), (0, 0, None))
    beliefs, densities = each(branches.beliefs.loc, branches.beliefs.covariance, branches.after)
    return branches._replace(log_weights=branches.log_weights + densities, beliefs=beliefs)


def pooled(log_shares: Float[Array, "m k"], locs: Array, covariances: Array) -> tuple[Array, Array]:
    """The mean and the covariance of each of k mixtures of m normals."""
    shares, rows = jnp.exp(log_shares), locs.reshape(*log_shares.shape, -1)
    means = jnp.sum(shares[:, :, None] * rows, axis=0)
    gaps = rows - means[None]
    seconds = covariances + gaps[:, :, :, None] * gaps[:, :, None, :]
    return means.reshape(locs.shape[1:]), jnp.sum(shares[:, :, None, None] * seconds, axis=0)


def collapsed(branches: Branches, counts: tuple[int, ...]) -> Step:
    """Forget the oldest regime: merge the branches that differ only in it."""
    beliefs = branches.beliefs
    log_weights, log_shares = chains.shares(chains.by_destination(branches.log_weights))
    loc, covariance = pooled(log_shares, *map(chains.by_destination, (beliefs.loc, beliefs.covariance)))
    log_weights, increment, _ = normalise(log_weights)
    latent = jnp.repeat(branches.after, len(loc) // len(branches.after), axis=0)
    mixture = RegimeMixture(log_weights, loc, covariance, at(beliefs.diffuse, (0, 0)), latent, counts)
    return Step(mixture, increment, branches.code)


def advance(model: Model, mixture: RegimeMixture, datum: Datum) -> Step:
    """The histories one observation later."""
    return collapsed(observed(model, predicted(model, mixture, datum.u), datum), mixture.counts)
