"""Bayesian estimation by particle marginal Metropolis-Hastings."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute, values_of
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.bayes.metropolis import CHUNK, Trace
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.bayes.warm_up import NOISY, Sampler
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.priors import Priors, as_priors
from jaxfilter.inference.selection import able_filters
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count
from jaxfilter.support.progress import progress_bar

_UNMIXED, _DOUBTED_SHARE, _MOST_PARTICLES = 1.05, 0.01, 16384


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
        method: A filter; by default the best one whose likelihood is exact or unbiased. If that is too noisy
            where the warm-up ends, it gives way to a deterministic filter or to more particles.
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
    usual = problem.method
    if method is None:
        best = next((f for f in able_filters(problem.structure) if f.unbiased), usual)
        problem = dataclasses.replace(problem, method=best.specialise(problem.structure))
    checked = _check_priors(problem.model, space, priors)
    sampler = Sampler(space, checked, base, num_chains)
    vector = starting_vector(space, problem.model)
    scales = np.where(space.bounded, 0.1, _real_scales(space, checked, problem.model, vector))
    warm, kept = math.ceil(num_warmup / CHUNK), math.ceil(num_samples / CHUNK)
    with progress_bar("Sampling", (warm + kept) * CHUNK, progress) as tick:
        chains, factor, problem = sampler.warmed_up(
            problem,
            vector,
            scales,
            warm,
            Choice(method, base, offers=lambda last: _offers(last, usual)),
            tick,
        )
        traces = []
        for _ in range(kept):
            chains, trace = sampler.advance(problem, chains, factor)
            traces.append(trace)
            tick(CHUNK, f"acceptance {trace.accepted.mean():.2f}")

    trace = jax.tree.map(lambda *parts: np.concatenate(parts)[:num_samples].swapaxes(0, 1), *traces)
    posterior = _collect(problem, space, trace, sampler, method is not None or problem.method.random)
    for note in posterior.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return posterior


def _offers(doubted: Problem, usual: Filter) -> list[Filter]:
    """What may follow a noisy filter: the `usual` default if that has no noise, or else more particles."""
    count = getattr(doubted.method, "num_particles", _MOST_PARTICLES)
    if count >= _MOST_PARTICLES or not doubted.method.unbiased:
        return []
    more = dataclasses.replace(doubted.method, num_particles=4 * count)  # type: ignore[call-arg]
    return [more] if usual.random else [usual, more]


def _check_priors(model: Model, space: Space, priors: Any) -> Priors:
    checked = as_priors(model, space, priors, proper=False)
    start = values_of(space.concrete(model, starting_vector(space, model)), space.names)
    for name in checked.names:
        law = checked.law(name, model.params)
        if not jnp.isfinite(operations.log_density(law, as_float(start[name]))):
            value = np.asarray(start[name])
            raise ValueError(f"The prior of {name} has no density at its starting value {value}.")
    return checked


def _real_scales(space: Space, priors: Priors, model: Model, vector: np.ndarray) -> np.ndarray:
    """A first proposal scale for unconstrained coordinates, in the units of their values or their priors."""
    scales = 0.02 * np.abs(vector)
    for block in space.blocks:
        place = slice(block.start, block.start + math.prod(block.free_shape))
        if not space.bounded[place].any():
            spread = np.nan_to_num(
                np.ravel(operations.centre_and_spread(priors.law(block.name, model.params))[1]),
                nan=1,
                posinf=1,
            )
            scales[place] = np.where(
                scales[place] > 0, np.clip(scales[place], spread / 1e4, spread / 10), spread / 50
            )
    return scales


def _collect(problem: Problem, space: Space, trace: Trace, sampler: Sampler, unchecked: bool) -> Posterior:
    vectors = as_float(trace.chains.vector)
    samples = {b.name: np.asarray(jax.vmap(jax.vmap(b.natural))(vectors), np.float64) for b in space.blocks}
    model = substitute(problem.model, {name: draws.mean(axis=(0, 1)) for name, draws in samples.items()})
    posterior = Posterior(
        samples=samples,
        model=model,
        method=problem.method,
        log_likelihoods=np.asarray(trace.chains.log_likelihood, np.float64),
        acceptance_rate=float(trace.accepted.mean()),
        log_likelihood_error=sampler.noise_at(problem, starting_vector(space, model)),
        notes=(),
    )
    return dataclasses.replace(
        posterior, notes=(*_notes(posterior, unchecked), *_doubts(problem.method, trace))
    )


def _doubts(method: Filter, trace: Trace) -> Iterable[str]:
    """The filter's doubts where the chains went. Uneven weights of an unbiased filter only slow them."""
    harmless = Code.FEW_PARTICLES if method.unbiased else Code.OK
    doubted = trace.accepted & ~np.isin(trace.status.warning, [Code.OK, harmless])
    if doubted.sum() > _DOUBTED_SHARE * trace.accepted.sum():
        first = at(trace.status, tuple(np.argwhere(doubted)[0]))
        yield f"The filter doubted {doubted.sum() / trace.accepted.sum():.0%} of the moves. {first.message}"


def _notes(posterior: Posterior, unchecked: bool) -> Iterable[str]:
    """A filter is `unchecked` unless it is a deterministic default, which reports its own errors."""
    method, noise = posterior.method, posterior.log_likelihood_error
    if unchecked and not posterior.exact:
        yield (
            f"The posterior is approximate, because the likelihood of {type(method).__name__} is "
            "neither exact nor unbiased. Leave out method to get a filter whose likelihood is."
        )
    if noise > NOISY:
        enough = f"about {posterior.recommended_particles}" if posterior.recommended_particles else "more"
        yield f"The log-likelihood's deviation of {noise:.2g} makes chains stick. Use {enough} particles."
    unmixed = [name for name, value in posterior.r_hat.items() if not np.all(np.asarray(value) < _UNMIXED)]
    if unmixed:
        yield f"The chains have not converged on {', '.join(unmixed)}. Raise num_warmup and num_samples."
