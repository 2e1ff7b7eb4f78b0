"""Random-walk Metropolis-Hastings on an estimated likelihood (Andrieu, Doucet and Holenstein 2010)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.bayes.target import terms_at, with_fresh_key
from jaxfilter.inference.priors import Priors
from jaxfilter.numerics.linalg import matvec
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
    proposed: Float[Array, "iteration chain"]
    """The log-likelihood of each proposal."""
    status: Status


def advance_chains(
    problem: Problem, priors: Priors, chains: Chains, factor: np.ndarray, key: PRNGKeyArray
) -> tuple[Chains, Trace]:
    """Run all chains for `CHUNK` iterations, with proposals `vector + factor @ noise`."""
    return compiled(_advance, True)(problem, priors, chains, np.asarray(factor, chains.vector.dtype), key)


def _advance(
    problem: Problem, priors: Priors, chains: Chains, factor: Array, key: PRNGKeyArray
) -> tuple[Chains, Trace]:
    def move(chain: Chains, key: PRNGKeyArray) -> tuple[Chains, Trace]:
        proposal_key, filter_key, accept_key = jax.random.split(key, 3)
        vector = chain.vector + matvec(factor, jax.random.normal(proposal_key, chain.vector.shape))
        increments, log_prior, status = terms_at(with_fresh_key(problem, filter_key), priors, vector)
        proposed = Chains(vector, value := jnp.sum(increments), log_prior)
        log_ratio = (value - chain.log_likelihood) + (log_prior - chain.log_prior)
        accepted = jnp.log(jax.random.uniform(accept_key)) < log_ratio
        chain = select(accepted, proposed, chain)
        return chain, Trace(chain, accepted, value, status)

    return jax.lax.scan(jax.vmap(move), chains, jax.random.split(key, (CHUNK, len(chains.vector))))
