"""BlackJAX's No-U-Turn sampler (Hoffman and Gelman 2014), started and scaled from the modes.

One program takes a few steps of one chain. It serves the warm-up too, so the gradient is compiled once.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.special import softmax

from jaxfilter.engine.problem import Problem
from jaxfilter.inference.bayes.draws import Job
from jaxfilter.inference.bayes.modes import Mode, Survey, log_posterior_at
from jaxfilter.inference.priors import Priors
from jaxfilter.tracing import compiled

_CHUNK = 10
# The shares of the warm-up. The metric is estimated anew after each but the last.
_WINDOWS = (0.2, 0.3, 0.3, 0.2)
# The acceptance rates aimed at. The later ones take shorter steps, for as long as paths diverge.
_AIMS = (0.85, 0.95, 0.99)
DIVERGENT_SHARE = 0.002
"""Up to this share of divergent paths is put down to chance."""
_MOST_DENSE = 100


class Path(NamedTuple):
    """What happened at each iteration of each chain."""

    vectors: Float[np.ndarray, "chain draw k"]
    log_densities: Float[np.ndarray, "chain draw"]
    acceptances: Float[np.ndarray, "chain draw"]
    divergent: Bool[np.ndarray, "chain draw"]


def run_chains(found: Survey, priors: Priors, job: Job) -> Path:
    """Warm up and sample. The chains take turns at the modes, so that R-hat shows if they stay apart."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc.hmc import HMCState

    random, problem, turns = job.generator(), found.objective.problem.padded(), itertools.count()
    masses = softmax([mode.log_mass for mode in found.modes])
    modes = itertools.cycle([mode for mode, mass in zip(found.modes, masses, strict=True) if mass > 0.005])
    states = [HMCState(*_floats(*_start(found, next(modes), random))) for _ in range(job.num_chains)]
    covariance = found.modes[0].root @ found.modes[0].root.T
    steps = [len(covariance) ** -0.25] * job.num_chains

    def run(count: int, aim: float | None, share: float) -> Path:
        metric = covariance if len(covariance) <= _MOST_DENSE else np.diag(covariance)
        chunks, parts = math.ceil(count / _CHUNK), []
        for chain in range(job.num_chains):
            tuning = dual_averaging_adaptation(_AIMS[0])[0](steps[chain])
            tuning = type(tuning)(*_floats(*tuning))
            for _ in range(chunks):
                settings = (*_floats(metric, steps[chain], aim or 0.0), job.key, np.uint32(next(turns)))
                states[chain], tuning, path, step = compiled(_advance, problem.method._heavy)(
                    problem, priors, states[chain], tuning, *settings
                )
                parts.append(jax.device_get(path))
                job.tick(share / (chunks * job.num_chains), "warming up" if aim else "NUTS")
            steps[chain] = float(step)
        whole = (
            np.concatenate(x).reshape(job.num_chains, -1, *x[0].shape[1:]) for x in zip(*parts, strict=True)
        )
        return Path(*(x[:, :count] for x in whole))

    warming = job.num_warmup / (job.num_warmup + job.num_samples)
    for window, share in enumerate(_WINDOWS if job.num_warmup else ()):
        path = run(math.ceil(share * job.num_warmup), _AIMS[0], share * warming)
        if window < len(_WINDOWS) - 1:
            covariance = _reshaped(covariance, path.vectors)
    path = run(job.num_samples, None, 1 - warming)
    for aim in _AIMS[1:]:
        if job.num_warmup and path.divergent.mean() > DIVERGENT_SHARE:
            run(math.ceil(_WINDOWS[-1] * job.num_warmup), aim, 0.0)
            path = run(job.num_samples, None, 0.0)
    return path


def _floats(*values: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(value, jnp.result_type(float)) for value in values)


def _start(found: Survey, mode: Mode, random: np.random.Generator) -> tuple[np.ndarray, float, np.ndarray]:
    """A draw from the normal at the mode, with its log density and gradient."""
    point = found.objective(mode.point.vector + mode.root @ random.standard_normal(len(mode.root)))
    point = point if point.value > mode.point.value - 5 * len(mode.root) else mode.point
    return point.vector, point.value, point.gradient


def _reshaped(covariance: Float[np.ndarray, "k k"], vectors: Float[np.ndarray, "chain draw k"]) -> np.ndarray:
    """The covariance within the chains, with the former one counting as a few draws."""
    centred = np.float64(vectors - vectors.mean(axis=1, keepdims=True)).reshape(-1, len(covariance))
    trust = 10 + 2 * len(covariance)
    return (centred.T @ centred + trust * covariance) / (len(centred) + trust)


def _advance(
    problem: Problem,
    priors: Priors,
    state: Any,
    tuning: Any,
    metric: Array,
    step: Float[Array, ""],
    aim: Float[Array, ""],
    key: PRNGKeyArray,
    turn: Array,
) -> tuple[Any, Any, Path, Float[Array, ""]]:
    """A chunk of iterations, and the step size that it arrives at. With an `aim` of zero that is `step`."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc.nuts import build_kernel

    _, update, end = dual_averaging_adaptation(aim)

    def move(carry: tuple[Any, Any], key: PRNGKeyArray) -> tuple[tuple[Any, Any], Path]:
        state, averages = carry
        size = jnp.where(aim > 0, jnp.exp(averages.log_step_size), step)
        state, info = build_kernel()(
            key, state, lambda v: log_posterior_at(v, problem, priors)[0], size, metric
        )
        path = Path(state.position, state.logdensity, info.acceptance_rate, info.is_divergent)
        return (state, update(averages, info.acceptance_rate)), path

    keys = jax.random.split(jax.random.fold_in(key, turn), _CHUNK)
    (state, tuning), path = jax.lax.scan(move, (state, tuning), keys)
    return state, tuning, path, jnp.where(aim > 0, end(tuning), step)
