"""The verb that learns parameters and states together, one observation after another."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key, as_model, match_shape, require_possible
from jaxfilter.core.context import example_context
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import in_order, substitute
from jaxfilter.core.structure import describe
from jaxfilter.core.timing import timed_data
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import warn_if_troubled
from jaxfilter.inference.priors import as_priors
from jaxfilter.inference.setup import as_fixed, space_of, starting_model
from jaxfilter.learning.conjugate import ParticleLearning
from jaxfilter.learning.interface import Learner, LearningFilter, Task
from jaxfilter.learning.paths import Path, summarise
from jaxfilter.learning.result import Learning
from jaxfilter.learning.smc2 import SMC2
from jaxfilter.numerics.arrays import refusing_gradient
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at
from jaxfilter.support.labels import labels_of
from jaxfilter.tracing import compiled


def learn(
    model: Model | type[Model],
    y: ArrayLike,
    method: Learner | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    priors: Mapping[str, Any],
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    keep_beliefs: bool = False,
) -> Learning:
    """The joint posterior of the parameters and the state, given the observations up to each time.

    The learners are those of Johannes, Polson and Yae (2009), Storvik (2002), and Chopin, Jacob and
    Papaspiliopoulos (2013). It runs under `jax.jit` and `jax.vmap`, and has no gradient.

    A prior is proper and continuous. `Normal` for a coefficient and `SqrtInverseGamma` for a scale are
    conjugate, and so is a `RelativeNormal` to the scale of its own equation. Any other enters through a
    Metropolis ratio, so the posterior is still exact.

    Under `SMC2`, the filter's warning is passed on once the values that have it hold half of the weight. It
    also warns when the estimated variance of the log marginal likelihood nears 1, counting values that no
    move has parted as one.

    Args:
        model: The model, or a class to build it from the data. Only its fixed values matter.
        y: The observations, with time first. NaN is missing.
        method: A learner from `jf.learners`. By default `ParticleLearning` where the parameters have
            sufficient statistics, and otherwise `SMC2`.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        priors: A distribution for the natural value of each parameter that is not fixed, or a
            `jf.learners.RelativeNormal`. The joint prior is cut off at the constraints and renormalised.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.
        keep_beliefs: Whether to keep every time's particles. Without them only summaries are stored.

    Returns:
        The posteriors over time and the marginal likelihood. Outside of JAX transformations, a failure or a
        warning in its `status` is also raised as a `FilterWarning`.

    Example:
        >>> import jax, jaxfilter as jf
        >>> priors, method = {"level_scale": jf.distributions.Uniform(1.0, 100.0)}, jf.learners.SMC2(128)
        >>> model, y, key = jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), jax.random.key(0)
        >>> found = jf.learn(model, y, method, key=key, priors=priors, fixed=["noise_scale"])
        >>> print(25 < found.params["level_scale"].mean[-1] < 65)
        True
    """
    result = _learn(prepare_learning(model, y, method, key, inputs, priors, fixed), bool(keep_beliefs))
    warn_if_troubled(result.status)
    names = in_order(result.model, result.params)
    params, samples = {n: result.params[n] for n in names}, {n: result.samples[n] for n in names}
    return dataclasses.replace(result, params=params, samples=samples, _labels=labels_of(y))


def prepare_learning(
    model: Any, y: Any, method: Any, key: Any, inputs: PyTree, priors: Any, fixed: Any
) -> Problem:
    """Check the arguments. The problem's method is a `LearningFilter`, so the filters' driver runs it."""
    fixed = as_fixed(fixed)
    model = as_model(starting_model(model, y, inputs, fixed))
    y, inputs = timed_data(model, y, inputs)
    structure = describe(model, inputs)
    require_possible(model, match_shape(y, structure), inputs)
    task = Task(as_priors(model, space_of(model, fixed, priors), priors), structure, len(y))
    u = example_context(structure._reads, at(inputs, 0))
    learner = _choose(method, model, task, u)._specialise(model, task)
    key = as_key(key, type(learner).__name__)
    return Problem(model, match_shape(y, structure), inputs, key, LearningFilter(learner, task), structure)


def _choose(method: Any, model: Model, task: Task, u: PyTree) -> Learner:
    if method is None:
        return SMC2() if ParticleLearning()._obstacle(model, task, u) else ParticleLearning()
    if isinstance(method, type) and issubclass(method, Learner):
        raise TypeError(f"method must be a learner with its settings: write {method.__name__}().")
    if not isinstance(method, Learner):
        hint = f" To use that filter, write jf.learners.SMC2(filter={method!r})." * isinstance(method, Filter)
        raise TypeError(
            f"method must be a learner such as jf.learners.ParticleLearning(), not {method!r}.{hint}"
        )
    if reason := method._obstacle(model, task, u):
        raise ValueError(
            f"{type(method).__name__} cannot serve {type(model).__name__}, because {reason}. SMC2 can."
        )
    return method


def record(method: LearningFilter, state: PyTree, keep: bool = False) -> tuple[Path, dict[str, Path], Array]:
    """What a result holds for one time: the state's summary, each parameter's, and the effective size."""
    params = {name: summarise(belief, keep) for name, belief in method.parameters(state).items()}
    return summarise(method.belief(state), keep), params, state.ess


_without_gradient = refusing_gradient(
    "learn has no gradient, because it resamples and accepts or rejects. "
    "Give the parameter a prior, or differentiate jf.log_likelihood."
)


@functools.partial(compiled, thorough=True)
def _learn(problem: Problem, keep_beliefs: bool) -> Learning:
    problem = jax.tree.map(
        lambda leaf: _without_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, problem
    )
    method = problem.method
    assert isinstance(method, LearningFilter)
    assert problem.key is not None
    outcome = run(problem, lambda state: record(method, state, keep_beliefs))
    failed = outcome.increments == -jnp.inf

    def blank(rows: Array) -> Array:
        if not jnp.issubdtype(rows.dtype, jnp.floating):
            return rows
        return jnp.where(failed.reshape(-1, *[1] * (rows.ndim - 1)), jnp.nan, rows)

    state, params = jax.tree.map(blank, outcome.records[:2])
    chosen = discrete.systematic(problem.key, jnp.exp(outcome.state.log_weights))
    return Learning(
        state=state,
        params=params,
        increments=outcome.increments,
        ess=jnp.where(failed, 0.0, outcome.records[2]),
        samples={n: jnp.where(failed[-1], jnp.nan, rows[chosen]) for n, rows in outcome.state.params.items()},
        model=substitute(problem.model, {name: path.mean[-1] for name, path in params.items()}),
        status=outcome.status,
        method=method.learner,
    )
