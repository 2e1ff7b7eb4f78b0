"""Series drawn from the prior and the posterior predictive distributions (Gelman, Meng and Stern 1996)."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key
from jaxfilter.core.coefficients import with_coefficients
from jaxfilter.core.context import unit_of
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.simulation import simulate
from jaxfilter.core.structure import example_state
from jaxfilter.distributions.operations import draw
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.averaging import models_at, over_draws
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.bayes.setting import default_priors
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.priors import Priors, as_priors
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.setup import as_fixed, space_of, starting_model
from jaxfilter.inference.smoother_choice import choose_smoother, follows
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Gaps, labels_of
from jaxfilter.support.limits import require_memory
from jaxfilter.tracing import compiled

_MOST_DRAWS = 100_000


class Replications(NamedTuple):
    """Simulated series, each with parameters of its own. The first axis is the draw."""

    parameters: dict[str, Float[np.ndarray, "draw ..."]]
    states: Float[np.ndarray, "draw time ..."]
    observations: Float[np.ndarray, "draw time ..."]


def prior_predictive(
    model: Model | type[Model],
    y: ArrayLike | int,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    num_draws: int = 200,
) -> Replications:
    """Draw parameters from their priors and a series from each, to see what the priors claim.

    See Gabry and others (2019), "Visualization in Bayesian workflow". A state with a flat prior starts at
    that prior's `loc`.

    Args:
        model: The model, or a class to take the fixed values from the data.
        y: The observations, which give only the length, the dates and the scale of default priors; or a
            length, if every prior is given.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        priors: As for `sample_posterior`. They must be proper.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.
        num_draws: The number of series.

    Returns:
        A named tuple of `parameters` by name, `states` and `observations`, each with the draw first.

    Example:
        >>> import jax, jaxfilter as jf
        >>> drawn = jf.prior_predictive(jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(0))
        >>> drawn.observations.shape
        (200, 100)
    """
    require_count("num_draws", num_draws, 1, _MOST_DRAWS)
    first, second = jax.random.split(as_key(key, "prior_predictive"))
    data, fixed, priors = None if np.isscalar(y) else y, as_fixed(fixed), {} if priors is None else priors
    if data is None and isinstance(model, type):
        raise TypeError(f"With a length in place of y, pass an instance, {model.__name__}(...).")
    model = starting_model(model, data, inputs, fixed)
    model = with_coefficients(model, priors if isinstance(priors, Mapping) else ())
    space, length = space_of(model, fixed, priors), y if data is None else len(data)  # type: ignore[arg-type]
    if not space.size:
        raise ValueError("Every parameter is fixed, so there is nothing to draw. Use simulate.")
    if data is not None and (defaults := default_priors(model, space, priors, data, inputs)):
        priors = defaults | dict(priors)
    values, made = jax.device_get(
        compiled(Priors.draw)(as_priors(model, space, priors), model, first, int(num_draws))
    )
    if not made.all():
        raise ValueError(
            "Too few draws of the priors lie within the parameters' constraints. Use narrower priors."
        )
    values = {name: values[name] for name in space.names}
    times = labels_of(data, inputs).times if unit_of(model) and not isinstance(inputs, Gaps) else None
    drawn = []
    for each, own in zip(models_at(model, values), jax.random.split(second, num_draws), strict=True):
        one = simulate(each, length, key=own, inputs=inputs, times=times)  # type: ignore[arg-type]
        drawn.append(jax.device_get((one.states, one.observations)))
        if len(drawn) == 1:
            require_memory(2 * num_draws * sum(x.nbytes for x in drawn[0]), {"num_draws": num_draws})
    return Replications(values, *map(np.stack, zip(*drawn, strict=True)))


def posterior_predictive(
    posterior: Posterior,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    num_draws: int = 200,
) -> Replications:
    """Draw parameters and a state path given the data, and then the observations anew.

    A statistic of `y` that lies far outside those of the replications shows what the model misses (Gelman,
    Meng and Stern 1996). Missing observations are drawn too. A model that reads its past reads that of `y`.
    For times after the last, pass the posterior to `forecast`.

    Args:
        posterior: From `sample_posterior`.
        y: The observations, with time first. NaN is missing.
        method: The filter that draws the paths; by default the best one for the model.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        num_draws: The number of series.

    Returns:
        A named tuple of `parameters` by name, `states` and `observations`, each with the draw first.

    Example:
        >>> import jax, jaxfilter as jf
        >>> y, key = jf.data.nile(), jax.random.key(0)
        >>> posterior = jf.sample_posterior(jf.models.LocalLevel, y, key=key)
        >>> jf.posterior_predictive(posterior, y, key=key).observations.shape
        (200, 100)
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must come from jf.sample_posterior, not be a {type(posterior).__name__}.")
    require_count("num_draws", num_draws, 1, _MOST_DRAWS)
    key = as_key(key, "posterior_predictive")
    problem, values = prepare(posterior.model, y, method, key, inputs), posterior._spread(int(num_draws))
    each = problem.y.size + len(problem.y) * example_state(problem.model).size
    require_memory(16 * num_draws * each, {"num_draws": num_draws})

    def run(problem: Problem, key: PRNGKeyArray, _: Any) -> tuple[Any, Status]:
        return problem.solved(_replicate, choose_smoother(None, problem).run, key)

    found, shown = over_draws(
        run, problem, values, Choice(method, key, lambda other: follows(None, other)), key
    )
    if shown.status.code:
        raise FilterError(f"No path can be drawn at {shown.problem.model!r}. {shown.status.message}")
    shown.warn()
    return Replications(values, *(rows[:, : len(problem.y)] for rows in found))


def _replicate(problem: Problem, smooth: Any, key: PRNGKeyArray) -> tuple[tuple[Array, Array], Status]:
    first, second = jax.random.split(key)
    forward, _, paths = smooth(problem, 1, first)
    states = paths[0].astype(example_state(problem.model).dtype)
    observe = jax.vmap(lambda x, u, key: draw(observation_of(problem.model, x, u), key))
    return (states, observe(states, problem.data().u, jax.random.split(second, len(states)))), forward.status
