"""The posterior density of the unconstrained vector, evaluated in batches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import softmax

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import resources
from jaxfilter.core.model import Model
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.averaging import DOUBTED_SHARE
from jaxfilter.inference.mending import Choice, retries
from jaxfilter.inference.priors import Priors
from jaxfilter.inference.selection import without_shortcut
from jaxfilter.numerics.stacks import at

_BATCH, _NOISE_RUNS = 256, 32


class Values(NamedTuple):
    """The density at some vectors. The log-likelihood is minus infinity where the filter failed."""

    log_likelihood: Float[np.ndarray, " n"]
    log_prior: Float[np.ndarray, " n"]
    status: Status

    @property
    def log_density(self) -> Float[np.ndarray, " n"]:
        return self.log_likelihood + self.log_prior


def terms_at(problem: Problem, priors: Priors, vector: Float[Array, " k"]) -> tuple[Array, Array, Status]:
    """The increments, the log prior and the status. The priors take the place of any penalty of `fit`."""
    increments, status = likelihood(problem.with_model(priors.space.model(problem.model, vector)))
    return increments, priors.log_density(problem.model, vector), status


def with_fresh_key(problem: Problem, key: PRNGKeyArray) -> Problem:
    """The problem with other random numbers. The noise of an unbiased filter is measured between keys."""
    if not problem.method.random:
        return problem
    return problem.with_key(key).unwatched() if problem.method.unbiased else problem.with_key(key)


def doubted(method: Filter, status: Status) -> np.ndarray:
    """Where the filter's accuracy is in doubt. Noise in an unbiased estimate only costs effective draws."""
    harmless = (Code.FEW_PARTICLES, Code.NOISY_LIKELIHOOD) if method.unbiased else ()
    return ~np.isin(status.warning, [Code.OK, *harmless])


def doubt_notes(method: Filter, status: Status, weights: np.ndarray) -> tuple[str, ...]:
    """A sentence on the filter's doubts, if the draws that have them carry enough of the `weights`."""
    borne = np.where(doubted(method, status), weights, 0.0)
    if borne.sum() <= DOUBTED_SHARE * weights.sum():
        return ()
    worst = at(status, np.unravel_index(np.argmax(borne), borne.shape))
    return (f"The filter doubted {borne.sum() / weights.sum():.0%} of the draws. {worst.message}",)


class Target:
    """Evaluates a problem under new keys. A default filter gives way to a finer one where it has doubts.

    Doubts that concern too small a share of the `expected` number of draws are left.
    """

    def __init__(
        self, problem: Problem, priors: Priors, key: PRNGKeyArray, mends: bool, expected: int = 0
    ) -> None:
        self.problem, self.priors, self._key, self._used = problem, priors, key, 0
        self._mends = mends and not problem.method.random
        self._expected, self._in_doubt = expected, 0.0
        self._programs: dict[Filter, Mapped] = {}
        self._prior: Mapped | None = None

    def __call__(self, vectors: Float[np.ndarray, "n k"], log_proposal: Any, tick: Any = None) -> Values:
        """The density at draws from a proposal, whose own density tells which of them matter."""
        found = self._run(self.problem, vectors, tick)
        if not self._mends:
            return found
        usual = without_shortcut(self.problem).method

        def in_doubt() -> float:
            logs = found.log_density - log_proposal
            return (
                len(logs) * softmax(logs) @ doubted(usual, found.status) if np.isfinite(logs).any() else 0.0
            )

        def suits(other: Problem) -> bool:
            if other.method._provisional or other.method == usual:
                return True
            # Each further filter must be compiled, and runs several times as long.
            worth = self._in_doubt + in_doubt() > DOUBTED_SHARE / 2 * self._expected
            return other.method._bounds_error and worth

        def rerun(other: Problem, members: Int[np.ndarray, " m"]) -> tuple[Values, Status]:
            return (again := self._run(other, vectors[members])), again.status

        for retry in retries(rerun, self.problem, found.status, Choice(None, suits=suits)):
            found = retry.update(found, retry.result)
        self._in_doubt += in_doubt()
        return found

    def log_prior(self, vectors: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " n"]:
        """The prior's part of the density alone."""
        rows = np.asarray(vectors, jnp.result_type(float))
        if self._prior is None:
            shared = (self.priors, self.problem.model)
            self._prior = Mapped(_log_prior, shared, rows[0], _BATCH, resources(), hurried=True)
        return self._prior(rows).astype(np.float64)

    def noise_at(self, vector: Float[np.ndarray, " k"]) -> float:
        """The deviation of the log-likelihood between keys."""
        if not self.problem.method.random:
            return 0.0
        return deviation(self._run(self.problem, np.tile(vector, (_NOISE_RUNS, 1))).log_likelihood)

    def using(self, method: Filter) -> "Target":
        """The same target under another random filter."""
        problem = dataclasses.replace(self.problem, method=method)
        return Target(problem, self.priors, jax.random.fold_in(self._key, 2**31 - 1), False)

    def _run(self, problem: Problem, vectors: Float[np.ndarray, "n k"], tick: Any = None) -> Values:
        members = np.asarray(vectors, jnp.result_type(float)), np.arange(len(vectors), dtype=np.uint32)
        members[1][:] += self._used
        self._used += len(vectors)
        if problem.method not in self._programs:
            shared = (problem.padded(), self.priors, self._key)
            self._programs[problem.method] = Mapped(
                _member, shared, at(members, 0), _BATCH, resources(), hurried=not problem.method._heavy
            )
        *logs, status = self._programs[problem.method](members, tick or (lambda steps: None))
        first, second = (np.where(np.isfinite(x), x, -np.inf).astype(np.float64) for x in logs)
        return Values(first, second, status)


def _log_prior(shared: tuple[Priors, Model], vector: Float[Array, " k"]) -> Float[Array, ""]:
    return shared[0].log_density(shared[1], vector)


def _member(shared: tuple[Problem, Priors, PRNGKeyArray], member: tuple[Array, Array]) -> tuple[Any, ...]:
    (problem, priors, key), (vector, number) = shared, member
    problem = with_fresh_key(problem, jax.random.fold_in(key, number))
    increments, log_prior, status = terms_at(problem, priors, vector)
    return increments.sum(), log_prior, status


def deviation(log_likelihoods: np.ndarray | Array) -> float:
    """The standard deviation of the finite values; infinite if there are fewer than two."""
    values = log_likelihoods[np.isfinite(log_likelihoods)]
    return float(np.std(values, ddof=1)) if len(values) > 1 else np.inf
