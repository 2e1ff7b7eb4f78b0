"""The warm-up of the chains, which tunes their proposal and settles on a filter."""

import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxfilter.engine.codes import Code
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.bayes.metropolis import CHUNK, Chains, Trace, advance_chains
from jaxfilter.inference.bayes.tuning import Tuner
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.priors import Priors
from jaxfilter.inference.space import Space

NOISY = 1.7
"""Above this deviation of the log-likelihood the chains stick."""
_CHUNKS_BETWEEN_NOISE_CHECKS = 15


class Sampler:
    """Moves so many chains under any filter, with a new key each time."""

    def __init__(self, space: Space, priors: Priors, key: PRNGKeyArray, count: int) -> None:
        self._space, self._priors, self._key, self._count = space, priors, key, count
        self._turns = itertools.count()

    def advance(
        self, problem: Problem, chains: Chains, factor: np.ndarray, turn: int | None = None
    ) -> tuple[Chains, Trace]:
        """One chunk of iterations, with the key of this `turn` or else the next."""
        key = jax.random.fold_in(self._key, next(self._turns) if turn is None else turn)
        return jax.device_get(advance_chains(problem, self._space, self._priors, chains, factor, key))

    def noise_at(self, problem: Problem, vector: Float[np.ndarray, " k"]) -> float:
        """The deviation of the log-likelihood between keys."""
        return _noise(self._stand_at(problem, vector)[1]) if problem.method.random else 0.0

    def warmed_up(
        self,
        problem: Problem,
        vector: Float[np.ndarray, " k"],
        scales: Float[np.ndarray, " k"],
        chunks: int,
        choice: Choice,
        tick: Callable[[int, str], None],
    ) -> tuple[Chains, Float[np.ndarray, "k k"], Problem]:
        """The chains, their proposal's factor and their problem. A doubted default's successor goes on."""
        centres = [vector]

        def warm_up(problem: Problem) -> tuple[tuple[Chains, np.ndarray] | None, Status]:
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
                tick(CHUNK * first, "warming up")
            centres.append(np.median(chains.vector, axis=0))
            return (chains, tuner.factor), self._verdict(problem, centres[-1])

        found = mended(warm_up, problem, choice)
        return found.result[0], found.result[1], found.problem

    def _verdict(self, problem: Problem, vector: Float[np.ndarray, " k"]) -> Status:
        """The filter's doubt at `vector`. An unbiased one is judged by its noise alone."""
        trace = self._stand_at(problem, vector, 2**31 - 1)[1]
        doubt, time = (int(x[0, 0]) for x in (trace.status.warning, trace.status.warning_time))
        if problem.method.random and problem.method.unbiased:
            doubt, time = (Code.NOISY_LIKELIHOOD, 0) if _noise(trace) > NOISY else (Code.OK, -1)
        return Status(*np.array([Code.OK, -1, doubt, time], np.int32))

    def _stand_at(
        self, problem: Problem, vector: np.ndarray, turn: int | None = None
    ) -> tuple[Chains, Trace]:
        """Proposals of length zero evaluate the likelihood again and again in one place."""
        nothing = np.zeros(self._count, jax.dtypes.canonicalize_dtype(float))
        start = Chains(np.tile(vector, (self._count, 1)).astype(nothing.dtype), nothing - np.inf, nothing)  # type: ignore[arg-type]
        return self.advance(problem, start, np.zeros((len(vector), len(vector))), turn)


def _noise(trace: Trace) -> float:
    values = trace.proposed_log_likelihood[np.isfinite(trace.proposed_log_likelihood)]
    return float(np.std(values, ddof=1)) if len(values) > 1 else math.inf
