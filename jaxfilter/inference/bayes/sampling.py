"""Bayesian estimation."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, substitute
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.bayes.choice import SAMPLERS, draw
from jaxfilter.inference.bayes.draws import Draws, Job
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.bayes.prior_mass import log_prior_mass
from jaxfilter.inference.bayes.scales import within_supports
from jaxfilter.inference.bayes.setting import Setting, setting_of
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.selection import without_shortcut
from jaxfilter.inference.setup import starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.support.checks import require_choice, require_count
from jaxfilter.support.limits import require_memory
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import compiled

_UNMIXED, _FEW_DRAWS = 1.05, 100


def sample_posterior(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    num_samples: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    progress: bool | None = None,
    sampler: str | None = None,
) -> Posterior:
    """Draw from the posterior of the parameters.

    With a smooth likelihood it finds the modes, and with up to 10 free numbers it then uses adaptive
    importance sampling (Cornuet and others 2012). With more, or if the weights are poor, it uses NUTS
    (Hoffman and Gelman 2014). An approximate likelihood only guides these, and an unbiased one weighs the
    draws (Vihola, Helske and Franks 2020). The rest is particle MCMC (Andrieu, Doucet and Holenstein 2010).

    Args:
        model: The model at the values where the search starts, or a class to take them from the data.
        y: The observations, with time first. NaN is missing.
        method: A filter; by default the best one whose likelihood is exact or unbiased, with as many
            particles as the sampler needs.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        priors: A distribution for the natural value of each parameter that is not fixed. It is cut off at
            the parameter's constraint. The model's `default_priors` serve for any that are left out.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.
        num_samples: The draws to keep from each chain.
        num_warmup: The iterations, not kept, in which each Markov chain is tuned.
        num_chains: The number of chains. Importance sampling deals its draws into as many groups.
        progress: Whether to show a progress bar; by default, only in a terminal.
        sampler: "importance", "nuts" or "metropolis", to use that one whatever its checks say.

    Returns:
        The draws, equally weighted. Whatever needs care is recorded in its `notes` and raised as a
        `FitWarning`.

    Example:
        >>> import jax, jaxfilter as jf
        >>> posterior = jf.sample_posterior(jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(0))
        >>> posterior.sampler, round(posterior.mean["noise_scale"], -1)
        ('importance', 120.0)
    """
    for name, count, least in (
        ("num_samples", num_samples, 1),
        ("num_warmup", num_warmup, 0),
        ("num_chains", num_chains, 1),
    ):
        require_count(name, count, least)
    if sampler is not None:
        require_choice("sampler", sampler, SAMPLERS)
    base = as_key(key, "sample_posterior")
    setting = setting_of(model, y, method, base, inputs, priors, fixed)
    problem, checked = setting.problem, within_supports(setting.priors)
    sizes = {"num_samples": num_samples, "num_chains": num_chains}
    require_memory(64 * math.prod(sizes.values()) * (checked.space.size + 8), sizes)

    with progress_bar("Sampling", 100, progress) as advance:
        job = Job(
            int(num_chains), int(num_samples), int(num_warmup), base, lambda x, note: advance(100 * x, note)
        )
        start = starting_vector(checked.space, problem.model)
        draws = draw(problem, checked, start, job, sampler, method is not None)
    posterior = _collected(setting, checked.space, draws, job.part(5).key, method is not None)
    for note in posterior.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return posterior


def _collected(setting: Setting, space: Space, draws: Draws, key: PRNGKeyArray, named: bool) -> Posterior:
    found = compiled(_natural)(space, np.asarray(draws.vectors, jnp.result_type(float)))
    samples = {name: np.asarray(found[name], np.float64) for name in space.names}
    means = {name: as_leaf(values.mean(axis=(0, 1))) for name, values in samples.items()}
    value = error = None
    if draws.evidence and (mass := log_prior_mass(setting.priors, setting.problem.model, key)):
        value, error = float(draws.evidence[0] - mass[0]), math.hypot(draws.evidence[1], mass[1])
    method = draws.method
    if method._provisional and not named:  # Draws that it doubted went to the usual default.
        method = without_shortcut(setting.problem).method
    posterior = Posterior(
        samples=samples,
        model=substitute(setting.problem.model, means),
        method=method._reported,
        log_likelihoods=np.asarray(draws.log_likelihoods, np.float64),
        acceptance_rate=float(draws.acceptance_rate),
        log_likelihood_error=draws.noise,
        notes=(),
        sampler=draws.sampler,
        tail_index=draws.tail_index,
        divergences=draws.divergences,
        log_marginal_likelihood=value,
        log_marginal_likelihood_error=error,
        priors=setting.laws,
        default_priors=setting.defaults,
    )
    return dataclasses.replace(posterior, notes=(*draws.notes, *_notes(posterior, named)))


def _natural(space: Space, vectors: Float[Array, "chain draw k"]) -> dict[str, Array]:
    return {block.name: jax.vmap(jax.vmap(block.natural))(vectors) for block in space.blocks}


def _notes(posterior: Posterior, named: bool) -> Iterable[str]:
    if not posterior.exact:
        remedy = "Leave out method to get a filter whose likelihood is." if named else "No filter's is."
        yield (
            f"The posterior is approximate, because the likelihood of {type(posterior.method).__name__} is "
            f"neither exact nor unbiased. {remedy}"
        )
    if posterior.sampler == "importance":
        return
    varying = {name: np.ptp(draws, axis=(0, 1)) > 0 for name, draws in posterior.samples.items()}
    r_hat, ess = posterior.r_hat, posterior.ess
    # An element that a constraint holds still, such as a zero loading, has no diagnostics.
    judged = {name: moves | ~moves.any() for name, moves in varying.items()}
    if unmixed := [n for n, rows in judged.items() if not np.all(np.asarray(r_hat[n])[rows] < _UNMIXED)]:
        yield f"The chains have not converged on {', '.join(unmixed)}. Raise num_warmup and num_samples."
    elif scarce := [n for n, rows in judged.items() if np.any(np.asarray(ess[n])[rows] < _FEW_DRAWS)]:
        yield (
            f"The chains have not converged far enough: there are under {_FEW_DRAWS} effective draws of "
            f"{', '.join(scarce)}, too few for quantiles. Raise num_samples."
        )
