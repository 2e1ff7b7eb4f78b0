"""Adaptive importance sampling, in which all batches count (Cornuet, Marin, Mira and Robert 2012)."""

import math

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxfilter.engine.status import FilterError
from jaxfilter.inference.bayes.draws import Draws, Job
from jaxfilter.inference.bayes.interpolation import Interpolator
from jaxfilter.inference.bayes.modes import Mode
from jaxfilter.inference.bayes.proposals import Proposal
from jaxfilter.inference.bayes.target import Target, Values, doubt_notes
from jaxfilter.inference.bayes.weights import effective_size, is_heavy, resampled, tail_index
from jaxfilter.numerics.stacks import at

_FIRST_BATCH, _LEAST_EFFECTIVE = 64, 200
# The proposal has failed if it keeps less than this share after so many first batches' worth of draws.
_LEAST_EFFICIENCY, _PATIENCE = 0.1, 16
_MOST_ROUNDS = 24


def importance_draws(target: Target, modes: list[Mode], job: Job, noise: float) -> Draws:
    """Draw in batches, refitting the proposal after each, until there are enough effective draws."""
    random, wanted = job.generator(), max(job.total, _LEAST_EFFECTIVE)
    proposal = Proposal.of(
        softmax([mode.log_mass for mode in modes]),
        np.array([mode.point.vector for mode in modes]),
        1.1 * np.array([mode.root for mode in modes]),
    )
    first = count = _FIRST_BATCH * (1 + proposal.centres.shape[1])
    used: list[tuple[int, Proposal]] = []
    batches: list[tuple[np.ndarray, Values, np.ndarray]] = []
    efficiency, heavy_rounds, evaluate = 0.5, 0, Interpolator(target, random)

    def tick(steps: int) -> None:
        job.tick(steps * efficiency / wanted, "importance sampling")

    for _ in range(_MOST_ROUNDS):
        used.append((count, proposal))
        own = proposal.log_density(fresh := proposal.sample(random, count))
        batches.append((fresh, *evaluate(fresh, own, tick)))
        points, values, densities = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        # Each draw is weighed against the mixture of all proposals, so that a poor early one does no harm.
        pooled = logsumexp([each.log_density(points) + math.log(n / len(points)) for n, each in used], axis=0)
        log_weights = densities - pooled
        size, efficiency = effective_size(log_weights), effective_size(batches[-1][2] - own) / count
        if not size:
            raise FilterError(f"The likelihood is zero all about the mode. {at(values.status, 0).message}")
        heavy = is_heavy(log_weights)
        heavy_rounds += heavy and size >= wanted
        stuck = len(points) >= _PATIENCE * first and max(efficiency, size / len(points)) < _LEAST_EFFICIENCY
        if (size >= wanted and not heavy) or stuck or heavy_rounds > 2:
            break
        proposal = proposal.refitted(points, log_weights)
        missing = len(points) / 2 if size >= wanted else 1.03 * (wanted - size) / max(efficiency, 0.01)
        count = int(np.clip(missing, first / 4, len(points)))

    poor, index = heavy or size < wanted, tail_index(log_weights)
    notes = doubt_notes(target.problem.method, values.status, softmax(log_weights))
    sound = not (poor or (notes and target.problem.method.random))
    if poor:
        notes += (
            f"The importance weights are poor: {len(points)} draws count as {size:.0f}, and their tail index "
            f"is {index:.2f}. The proposal does not cover the posterior, so use sampler='nuts'.",
        )
    order = random.permutation(len(points))
    chosen = order[resampled(log_weights[order], job.total, random)].reshape(job.num_chains, -1)
    evidence = logsumexp(log_weights) - math.log(len(points)), math.sqrt(max(1 / size - 1 / len(points), 0))
    found = (points[chosen], values.log_likelihood[chosen], target.problem.method, size / len(points), noise)
    return Draws("importance", *found, notes, sound, index, evidence=evidence)
