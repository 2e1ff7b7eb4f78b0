"""Random-walk Metropolis-Hastings on an estimated likelihood (Andrieu, Doucet and Holenstein 2010)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.priors import Priors
from jaxfilter.inference.space import Space
from jaxfilter.numerics.stacks import select
from jaxfilter.tracing import compiled

CHUNK = 10
"""The iterations in one compiled call, between which the proposal is tuned and progress is shown."""


class Chains(NamedTuple):
    """Where each chain stands. It keeps its likelihood estimate until it moves."""

    vector: Float[Array, "chain k"]
    log_likelihood: Float[Array, " chain"]
    log_prior: Float[Array, " chain"]


class Trace(NamedTuple):
    """What happened at each iteration."""

    chains: Chains
    accepted: Bool[Array, "iteration chain"]
    proposed_log_likelihood: Float[Array, "iteration chain"]
    status: Status


def advance_chains(
    problem: Problem,
    space: Space,
    priors: Priors,
    chains: Chains,
    factor: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[Chains, Trace]:
    """Run all chains for `CHUNK` iterations, with proposals `vector + factor @ noise`."""
    return compiled(_advance, True)(problem, space, priors, chains, jnp.asarray(factor, float), key)


def _advance(
    problem: Problem, space: Space, priors: Priors, chains: Chains, factor: Array, key: PRNGKeyArray
) -> tuple[Chains, Trace]:
    def move(chain: Chains, key: PRNGKeyArray) -> tuple[Chains, Trace]:
        proposal_key, filter_key, accept_key = jax.random.split(key, 3)
        vector = chain.vector + factor @ jax.random.normal(proposal_key, chain.vector.shape)
        fresh = problem.with_key(filter_key if problem.method.random else None)
        # The noise of an unbiased filter is measured between keys.
        fresh = fresh.unwatched() if problem.method.unbiased and problem.method.random else fresh
        # The priors take the place of any penalty that `fit` would subtract.
        increments, status = likelihood(fresh.with_model(space.model(problem.model, vector)))
        value = jnp.sum(increments)
        proposed = Chains(vector, value, priors.log_density(problem.model, vector))
        log_ratio = (value - chain.log_likelihood) + (proposed.log_prior - chain.log_prior)
        accepted = jnp.log(jax.random.uniform(accept_key)) < log_ratio
        chain = select(accepted, proposed, chain)
        return chain, Trace(chain, accepted, value, status)

    return jax.lax.scan(jax.vmap(move), chains, jax.random.split(key, (CHUNK, len(chains.vector))))
