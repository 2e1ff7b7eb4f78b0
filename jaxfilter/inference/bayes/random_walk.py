"""Runs the random walk: a warm-up that tunes the proposal and settles on a filter, and then the draws."""

import dataclasses
import itertools
import math

import jax
import numpy as np
from jaxtyping import Float

from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.bayes.draws import Draws, Job
from jaxfilter.inference.bayes.effort import particles_for, particles_of, resized
from jaxfilter.inference.bayes.metropolis import CHUNK, Chains, Trace, advance_chains
from jaxfilter.inference.bayes.target import deviation, doubt_notes
from jaxfilter.inference.bayes.tuning import Tuner
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.priors import Priors

# Chains are most efficient at a deviation of the log-likelihood near the first figure (Doucet and others
# 2015), and stick above the second.
_WANTED_NOISE, _NOISY = 1.2, 1.7
_CHUNKS_BETWEEN_NOISE_CHECKS = 15


def metropolis_draws(
    problem: Problem,
    priors: Priors,
    start: Float[np.ndarray, " k"],
    spreads: Float[np.ndarray, " k"],
    job: Job,
    named: bool,
) -> Draws:
    """Draws by Metropolis-Hastings. A filter that was not `named` gets as many particles as it needs."""
    walk = _Walk(priors, job)
    sizes = np.where(start != 0, np.clip(0.02 * np.abs(start), spreads / 1e4, spreads / 10), spreads / 50)
    problem = problem if named else walk.thrifty(problem, start)
    chains, factor, problem = walk.warmed_up(
        problem, start, np.where(priors.space.bounded, 0.1, sizes), named
    )
    problem = problem if named else walk.thrifty(problem, np.median(chains.vector, axis=0))
    traces = []
    for _ in range(math.ceil(job.num_samples / CHUNK)):
        chains, trace = walk.advance(problem, chains, factor)
        traces.append(trace)
        job.tick(walk.share, f"acceptance {trace.accepted.mean():.2f}")

    trace = jax.tree.map(lambda *parts: np.concatenate(parts)[: job.num_samples].swapaxes(0, 1), *traces)
    noise = walk.noise_at(problem, trace.chains.vector.mean(axis=(0, 1)))
    notes = doubt_notes(problem.method, trace.status, trace.accepted * 1.0)
    if noise > _NOISY:
        enough = f"about {count}" if (count := particles_for(problem.method, noise)) else "more"
        notes += (
            f"The log-likelihood's deviation of {noise:.2g} makes chains stick. Use {enough} particles.",
        )
    vectors, values, _ = trace.chains
    return Draws("metropolis", vectors, values, problem.method, float(trace.accepted.mean()), noise, notes)


class _Walk:
    """Moves the chains under any filter, with a new key each time."""

    def __init__(self, priors: Priors, job: Job) -> None:
        self._priors, self._job, self._turns = priors, job, itertools.count()
        self.share = CHUNK / max(job.num_warmup + job.num_samples, CHUNK)

    def advance(self, problem: Problem, chains: Chains, factor: np.ndarray) -> tuple[Chains, Trace]:
        """One chunk of iterations."""
        key = jax.random.fold_in(self._job.key, next(self._turns))
        return jax.device_get(advance_chains(problem, self._priors, chains, factor, key))

    def noise_at(self, problem: Problem, vector: Float[np.ndarray, " k"]) -> float:
        """The deviation of the log-likelihood between keys."""
        return deviation(self._stand_at(problem, vector)[1].proposed) if problem.method.random else 0.0

    def thrifty(self, problem: Problem, vector: Float[np.ndarray, " k"]) -> Problem:
        """The problem with fewer particles, if a quarter of them would do. It must then be compiled again."""
        if not (problem.method.random and problem.method.unbiased):
            return problem
        fewer = resized(problem.method, self.noise_at(problem, vector), _WANTED_NOISE)
        enough = 4 * particles_of(fewer) <= particles_of(problem.method)
        return dataclasses.replace(problem, method=fewer) if enough else problem

    def warmed_up(
        self, problem: Problem, vector: Float[np.ndarray, " k"], scales: Float[np.ndarray, " k"], named: bool
    ) -> tuple[Chains, Float[np.ndarray, "k k"], Problem]:
        """The chains, their proposal's factor and their problem. A doubted default's successor goes on."""
        centres, chunks, noise = [vector], math.ceil(self._job.num_warmup / CHUNK), 0.0

        def warm_up(problem: Problem) -> tuple[tuple[Chains, np.ndarray] | None, Status]:
            nonlocal noise
            (chains, trace), first = self._stand_at(problem, centres[-1]), len(centres) == 1
            if not np.isfinite(chains.log_likelihood).all():
                if first:
                    raise FilterError(
                        f"The chains cannot start from {problem.model!r}. {trace.status.message}"
                    )
                return None, Status(*np.array([Code.NOT_A_NUMBER, 0, Code.OK, -1], np.int32))
            tuner = Tuner(scales, chunks)
            for chunk in range(chunks):
                if chunk % _CHUNKS_BETWEEN_NOISE_CHECKS == 0:
                    noise = self.noise_at(problem, np.median(chains.vector, axis=0))
                chains, trace = self.advance(problem, chains, tuner.factor)
                tuner.observe(np.asarray(trace.chains.vector, np.float64), np.asarray(trace.accepted), noise)
                self._job.tick(self.share * first, "warming up")
            centres.append(np.median(chains.vector, axis=0))
            trace = self._stand_at(problem, centres[-1])[1]
            noise = deviation(trace.proposed)
            return (chains, tuner.factor), _verdict(problem.method, trace, noise)

        choice = Choice(
            problem.method if named else None,
            self._job.key,
            suits=lambda other: other.method._exact,
            offers=lambda last: [resized(last.method, noise, _WANTED_NOISE)],
        )
        found = mended(warm_up, problem, choice)
        return found.result[0], found.result[1], found.problem

    def _stand_at(self, problem: Problem, vector: np.ndarray) -> tuple[Chains, Trace]:
        """Proposals of length zero evaluate the likelihood again and again in one place."""
        nothing = np.zeros(self._job.num_chains, jax.dtypes.canonicalize_dtype(float))
        start = Chains(np.tile(vector, (len(nothing), 1)).astype(nothing.dtype), nothing - np.inf, nothing)  # type: ignore[arg-type]
        return self.advance(problem, start, np.zeros((len(vector), len(vector))))


def _verdict(method: Filter, trace: Trace, noise: float) -> Status:
    """The filter's doubt in a `trace` that stood still. An unbiased one is judged by its noise alone."""
    doubt, time = (int(x[0, 0]) for x in (trace.status.warning, trace.status.warning_time))
    if method.random and method.unbiased:
        doubt, time = (Code.NOISY_LIKELIHOOD, 0) if noise > _NOISY else (Code.OK, -1)
    return Status(*np.array([Code.OK, -1, doubt, time], np.int32))
