"""NUTS on a smooth likelihood, corrected by importance weights (Vihola, Helske and Franks 2020)."""

import numpy as np
from scipy.special import softmax

from jaxfilter.inference.bayes.draws import Draws, Job
from jaxfilter.inference.bayes.modes import Survey
from jaxfilter.inference.bayes.nuts import DIVERGENT_SHARE, run_chains
from jaxfilter.inference.bayes.target import Target, doubt_notes
from jaxfilter.inference.bayes.weights import effective_size, is_heavy, resampled, tail_index

# Log weights that differ by less than this are the rounding and the stated error of one likelihood.
_SAME = 0.01
_LEAST_EFFICIENCY = 0.1


def nuts_draws(target: Target, found: Survey, job: Job, noise: float) -> Draws:
    """Sample the density of the survey, and weigh each draw by the `target` over that."""
    path, method = run_chains(found, target.priors, job), target.problem.method
    vectors, own = path.vectors.reshape(job.total, -1), path.log_densities.ravel()
    values = target(vectors, own, lambda _: job.tick(0, "checking the draws"))
    log_weights = values.log_density - own
    chosen, index, notes, sound = np.arange(job.total).reshape(job.num_chains, -1), None, [], True

    if not np.ptp(np.nan_to_num(log_weights)) < _SAME:
        index, size = tail_index(log_weights), effective_size(log_weights)
        if np.isfinite(log_weights[chosen]).any(axis=1).all():
            random = job.part(1).generator()
            chosen = np.array([rows[resampled(log_weights[rows], len(rows), random)] for rows in chosen])
        if size < _LEAST_EFFICIENCY * job.total or is_heavy(log_weights):
            sound = False
            notes.append(
                f"The approximate likelihood is far from the true one: after correction {job.total} draws "
                f"count as {size:.0f}, and the tail index is {index:.2f}. Use sampler='metropolis'."
            )
    doubts = doubt_notes(method, values.status, softmax(np.nan_to_num(log_weights)))
    if (divergences := int(path.divergent.sum())) > DIVERGENT_SHARE * job.total:
        notes.append(
            f"{divergences} of {job.total} paths diverged, so the chains may miss a narrow part of the "
            "posterior. Use tighter priors on the scales, or sampler='metropolis'."
        )
    if len(heavy := [mode for mode in found.modes if mode.log_mass > found.modes[0].log_mass - 4]) > 1:
        notes.append(
            f"The posterior has {len(heavy)} modes, and NUTS rarely moves between them, so their shares may "
            "be wrong. Rule out all but one with the priors, or use sampler='importance'."
        )
    return Draws(
        "nuts",
        vectors[chosen],
        values.log_likelihood[chosen],
        method,
        float(path.acceptances.mean()),
        noise,
        (*notes, *doubts),
        sound and not (doubts and method.random),
        index,
        divergences,
    )
