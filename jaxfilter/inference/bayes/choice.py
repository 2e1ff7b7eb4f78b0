"""Chooses the likelihood and the sampler, and moves on to the next sampler when one fails its checks."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.bayes.correction import nuts_draws
from jaxfilter.inference.bayes.draws import Draws, Job
from jaxfilter.inference.bayes.effort import resized
from jaxfilter.inference.bayes.importance import importance_draws
from jaxfilter.inference.bayes.modes import Survey, survey
from jaxfilter.inference.bayes.random_walk import metropolis_draws
from jaxfilter.inference.bayes.scales import prior_spreads
from jaxfilter.inference.bayes.target import Target
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.priors import Priors
from jaxfilter.inference.scores import lacks_gradient
from jaxfilter.inference.selection import able_filters, without_shortcut

SAMPLERS = ("importance", "nuts", "metropolis")
_MOST_FOR_IMPORTANCE = 10
# The deviation of an estimated log-likelihood that weights can bear, and the one that they are given.
_NOISY, _WANTED_NOISE = 0.7, 0.5


def draw(
    problem: Problem,
    priors: Priors,
    start: Float[np.ndarray, " k"],
    job: Job,
    sampler: str | None,
    named: bool,
) -> Draws:
    """Run the `sampler`, or with None the first that passes its checks. The filter may have been `named`."""
    if not named and (quick := problem.method._shortcut_for_many(problem.structure)) is not None:
        problem = _under(problem, quick)
    guide, exact = _likelihoods(problem, named)
    # The unbiased twin of a named approximation is ours to size.
    sized = named and bool(exact.method == problem.method)
    spreads = prior_spreads(priors, problem.model, start)
    found = None
    if sampler != "metropolis" and guide is not None and not (sampler is None and guide.method.random):
        mends = not named and guide.method._bounds_error
        choice = Choice(None if mends else guide.method, suits=lambda other: other.method._bounds_error)
        reach = np.where(priors.space.bounded, 1.5, spreads)
        found = survey(guide, priors, start, reach, choice, job.part(0).generator(), job.tick)
    if found is None and sampler in ("importance", "nuts"):
        raise ValueError(
            f"sampler={sampler!r} needs a smooth likelihood with a finite gradient at the start, which "
            f"{problem.method!r} does not give here. Leave out sampler."
        )

    if found is not None:
        start = found.modes[0].point.vector
        exact = found.objective.problem if guide is exact else exact
        draws = _from_modes(
            Target(exact, priors, job.part(1).key, not named, job.total), found, job, sampler, sized
        )
        if draws.sound or sampler is not None:
            return draws
    if not named and exact.method.random:
        exact = _under(problem, _best_unbiased(problem))
    return metropolis_draws(without_shortcut(exact), priors, start, spreads, job.part(4), sized)


def _from_modes(target: Target, found: Survey, job: Job, sampler: str | None, sized: bool) -> Draws:
    centre = found.modes[0].point.vector
    noise = target.noise_at(centre)
    if noise > _NOISY and not sized:
        target = target.using(resized(target.problem.method, noise, _WANTED_NOISE))
        noise = target.noise_at(centre)
    if sampler == "importance" or (sampler is None and len(centre) <= _MOST_FOR_IMPORTANCE):
        draws = importance_draws(target, found.modes, job.part(2), noise)
        if draws.sound or sampler is not None or noise > 2 * _NOISY or found.objective.blind_spot():
            return draws
    return nuts_draws(target, found, job.part(3), noise)


def _likelihoods(problem: Problem, named: bool) -> tuple[Problem | None, Problem]:
    """A smooth likelihood to guide the sampler, if there is one, and the one that the draws are to follow."""
    method = problem.method
    if (pair := method._smooth_and_unbiased()) is not None:
        walks = named and method.unbiased
        return None if walks else _under(problem, pair[0]), problem if walks else _under(problem, pair[1])
    guide = problem if method.smooth and not lacks_gradient(problem.structure) else None
    if named or method._exact:
        return guide, problem
    return guide, _under(problem, _best_unbiased(problem))


def _best_unbiased(problem: Problem) -> Filter:
    return next((each for each in able_filters(problem.structure) if each.unbiased), problem.method)


def _under(problem: Problem, method: Any) -> Problem:
    """The problem with another filter. Its key does not matter, since each evaluation gets a new one."""
    key = problem.key if method.random else None
    return dataclasses.replace(problem, method=method.specialise(problem.structure), key=key)
