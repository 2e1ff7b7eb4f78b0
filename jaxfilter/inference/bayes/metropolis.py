"""Random-walk Metropolis-Hastings on an estimated likelihood (Andrieu, Doucet and Holenstein 2010)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.core.constraints import real
from jaxfilter.distributions import operations
from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.space import Space
from jaxfilter.numerics.stacks import select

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


def log_prior(vector: Float[Array, " k"], space: Space, priors: dict[str, Any]) -> Float[Array, ""]:
    """The prior density of the unconstrained vector, up to a constant."""
    total = jnp.zeros(())
    for block in space.blocks:
        total += operations.log_density(priors[block.name], block.natural(vector))
        if block.constraint != real:
            free = slice(block.start, block.start + int(np.prod(block.free_shape)))
            jacobian = jax.jacfwd(lambda v, block=block: block.natural(v).ravel())(vector)[:, free]
            # The Gram determinant also serves matrices and probabilities, which have fewer coordinates than
            # elements. Its columns are normalised first, so that it does not underflow.
            lengths = jnp.max(jnp.abs(jacobian), axis=0, keepdims=True)
            total += jnp.sum(jnp.log(lengths))
            if len(jacobian) > jacobian.shape[1]:
                total += jnp.linalg.slogdet((jacobian / lengths).T @ (jacobian / lengths))[1] / 2
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def advance_chains(
    problem: Problem,
    space: Space,
    priors: dict[str, Any],
    chains: Chains,
    factor: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[Chains, Trace]:
    """Run all chains for `CHUNK` iterations, with proposals `vector + factor @ noise`."""
    return _advance(problem, space, _Priors(priors), chains, jnp.asarray(factor, float), key)


class _Priors:
    """Holds the priors as a static argument, compared by identity: not every distribution is a pytree."""

    def __init__(self, by_name: dict[str, Any]) -> None:
        self.by_name = by_name

    def __hash__(self) -> int:
        return id(self.by_name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Priors) and other.by_name is self.by_name


@eqx.filter_jit
def _advance(
    problem: Problem, space: Space, priors: _Priors, chains: Chains, factor: Array, key: PRNGKeyArray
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
        proposed = Chains(vector, value, log_prior(vector, space, priors.by_name))
        log_ratio = (value - chain.log_likelihood) + (proposed.log_prior - chain.log_prior)
        accepted = jnp.log(jax.random.uniform(accept_key)) < log_ratio
        chain = select(accepted, proposed, chain)
        return chain, Trace(chain, accepted, value, status)

    return jax.lax.scan(jax.vmap(move), chains, jax.random.split(key, (CHUNK, len(chains.vector))))
