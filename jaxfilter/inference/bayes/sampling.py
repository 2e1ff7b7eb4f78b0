"""Bayesian estimation by particle marginal Metropolis-Hastings."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute, values_of
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.bayes.metropolis import CHUNK, Chains, Trace, advance_chains
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.bayes.priors import as_prior, priors_by_block
from jaxfilter.inference.bayes.tuning import Tuner
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.selection import able_filters
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count
from jaxfilter.support.progress import progress_bar

_CHUNKS_BETWEEN_NOISE_CHECKS = 15
_NOISY, _UNMIXED, _DOUBTED_SHARE = 1.7, 1.05, 0.01


def sample_posterior(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    priors: Mapping[str, Any],
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    num_samples: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of the parameters, with chains that run side by side.

    Args:
        model: The model at the values where the chains start, or a class to take them from the data.
        y: The observations, with time first. NaN is missing.
        method: A filter; by default the best one whose likelihood is exact or unbiased.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        priors: A distribution for the natural value of each parameter that is not fixed. It is cut off at
            the parameter's constraint.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.
        num_samples: The draws to keep from each chain.
        num_warmup: The iterations, not kept, in which the proposal is tuned.
        num_chains: The number of chains.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Returns:
        The draws. An approximate likelihood, too few particles or chains that disagree are recorded in
        its `notes` and raised as a `FitWarning`.
    """
    for name, count, least in (
        ("num_samples", num_samples, 1),
        ("num_warmup", num_warmup, 0),
        ("num_chains", num_chains, 1),
    ):
        require_count(name, count, least)
    base = as_key(key, "sample_posterior")
    problem, space = estimation_problem(model, y, method, base, inputs, fixed, priors)
    if method is None:
        best = next((f for f in able_filters(problem.structure) if f.unbiased), problem.method)
        problem = dataclasses.replace(problem, method=best.specialise(problem.structure))
    checked = _check_priors(problem.model, space, priors)
    keys = (jax.random.fold_in(base, i) for i in itertools.count())

    def advance(chains: Chains, factor: np.ndarray) -> tuple[Chains, Trace]:
        return jax.device_get(advance_chains(problem, space, checked, chains, factor, next(keys)))

    def stand_at(vectors: np.ndarray) -> tuple[Chains, Trace]:
        """Proposals of length zero evaluate the likelihood again and again in one place."""
        everywhere = jnp.broadcast_to(as_float(vectors), (num_chains, space.size))
        start = Chains(everywhere, as_float(np.full(num_chains, -np.inf)), jnp.zeros(num_chains))
        return advance(start, np.zeros((space.size, space.size)))

    def noise_at(vectors: np.ndarray) -> float:
        if not problem.method.random:
            return 0.0
        values = stand_at(vectors)[1].proposed_log_likelihood
        return (
            float(np.std(values[np.isfinite(values)], ddof=1)) if np.isfinite(values).sum() > 1 else math.inf
        )

    vector = starting_vector(space, problem.model)
    chains, trace = stand_at(vector)
    if not np.isfinite(chains.log_likelihood).all():
        raise FilterError(f"The chains cannot start from {problem.model!r}. {trace.status.message}")
    warm, kept = math.ceil(num_warmup / CHUNK), math.ceil(num_samples / CHUNK)
    tuner = Tuner(np.where(space.bounded, 0.1, _real_scales(space, checked, vector)), warm)
    with progress_bar("Sampling", (warm + kept) * CHUNK, progress) as tick:
        for chunk in range(warm):
            if chunk % _CHUNKS_BETWEEN_NOISE_CHECKS == 0:
                noise = noise_at(np.median(chains.vector, axis=0))
            chains, trace = advance(chains, tuner.factor)
            tuner.observe(np.asarray(trace.chains.vector, np.float64), np.asarray(trace.accepted), noise)
            tick(CHUNK, "warming up")
        traces = []
        for _ in range(kept):
            chains, trace = advance(chains, tuner.factor)
            traces.append(trace)
            tick(CHUNK, f"acceptance {trace.accepted.mean():.2f}")

    trace = jax.tree.map(lambda *parts: np.concatenate(parts)[:num_samples].swapaxes(0, 1), *traces)
    posterior = _collect(problem, space, trace, noise_at)
    for note in posterior.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return posterior


def _check_priors(model: Model, space: Space, priors: Any) -> dict[str, Any]:
    priors = priors_by_block(model, space, priors)
    checked = {block.name: as_prior(block, priors[block.name]) for block in space.blocks}
    start = values_of(space.concrete(model, starting_vector(space, model)), space.names)
    for name, law in checked.items():
        if not jnp.isfinite(operations.log_density(law, as_float(start[name]))):
            value = np.asarray(start[name])
            raise ValueError(f"The prior of {name} has no density at its starting value {value}.")
    return checked


def _real_scales(space: Space, priors: dict[str, Any], vector: np.ndarray) -> np.ndarray:
    """A first proposal scale for unconstrained coordinates, in the units of their values or their priors."""
    scales = 0.02 * np.abs(vector)
    for block in space.blocks:
        place = slice(block.start, block.start + math.prod(block.free_shape))
        if not space.bounded[place].any():
            spread = np.nan_to_num(
                np.ravel(operations.centre_and_spread(priors[block.name])[1]), nan=1, posinf=1
            )
            scales[place] = np.where(
                scales[place] > 0, np.clip(scales[place], spread / 1e4, spread / 10), spread / 50
            )
    return scales


def _collect(
    problem: Problem, space: Space, trace: Trace, noise_at: Callable[[np.ndarray], float]
) -> Posterior:
    vectors = as_float(trace.chains.vector)
    samples = {b.name: np.asarray(jax.vmap(jax.vmap(b.natural))(vectors), np.float64) for b in space.blocks}
    model = substitute(problem.model, {name: draws.mean(axis=(0, 1)) for name, draws in samples.items()})
    posterior = Posterior(
        samples=samples,
        model=model,
        method=problem.method,
        log_likelihoods=np.asarray(trace.chains.log_likelihood, np.float64),
        acceptance_rate=float(trace.accepted.mean()),
        log_likelihood_error=noise_at(starting_vector(space, model)),
        notes=(),
    )
    return dataclasses.replace(posterior, notes=(*_notes(posterior), *_doubts(problem.method, trace)))


def _doubts(method: Filter, trace: Trace) -> Iterable[str]:
    """The filter's doubts where the chains went. Those of an unbiased filter only slow the chains down."""
    doubted = trace.accepted & (trace.status.warning != 0)
    if not method.unbiased and doubted.sum() > _DOUBTED_SHARE * trace.accepted.sum():
        first = at(trace.status, tuple(np.argwhere(doubted)[0]))
        yield f"The filter doubted {doubted.sum() / trace.accepted.sum():.0%} of the moves. {first.message}"


def _notes(posterior: Posterior) -> Iterable[str]:
    method, noise = posterior.method, posterior.log_likelihood_error
    if not posterior.exact:
        yield (
            f"The posterior is approximate, because the likelihood of {type(method).__name__} is "
            "neither exact nor unbiased. Leave out method to get a filter whose likelihood is."
        )
    if noise > _NOISY:
        enough = f"about {posterior.recommended_particles}" if posterior.recommended_particles else "more"
        yield f"The log-likelihood's deviation of {noise:.2g} makes chains stick. Use {enough} particles."
    unmixed = [name for name, value in posterior.r_hat.items() if not np.all(np.asarray(value) < _UNMIXED)]
    if unmixed:
        yield f"The chains have not converged on {', '.join(unmixed)}. Raise num_warmup and num_samples."
