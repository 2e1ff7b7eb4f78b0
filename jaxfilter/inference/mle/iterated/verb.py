"""The verb `iterated_filtering`."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.filters import Bootstrap
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.iterated.swarms import REPLICATIONS, Climbs, Swarms
from jaxfilter.inference.mle.reporting import without_errors
from jaxfilter.inference.mle.sample import Sample
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.support.checks import require_count
from jaxfilter.support.limits import require_memory
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import compiled

NUM_ITERATIONS, NUM_STARTS, COOLING = 40, 4, 0.1
_MOST_ITERATIONS, _MOST_STARTS, _SCATTER = 10**5, 10**4, 0.5
# Log-likelihoods count as alike within this and three of their errors. One error beyond the second is large.
_ALIKE, _NOISY = 0.5, 0.5


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class IteratedFit(Fit):
    """The best of the searches of `iterated_filtering`. `jf.plots.traces` draws them all.

    The method is that of Ionides, Nguyen, Atchadé, Stoev and King (2015). Beside the fields of a `Fit`, it
    has the course of each search.

    Attributes:
        std_error_kind: The kind of standard errors. Iterated filtering gives none.
        converged: Whether the two best searches agree, and the best has stopped rising.
        fixed: The names of the parameters that were held.
        num_parameters: The number of free numbers that were estimated.
        num_evaluations: The number of runs of a filter.

    Example:
        >>> import jax, jaxfilter as jf
        >>> import warnings
        >>> warnings.filterwarnings("ignore", "Iterated filtering gives no standard errors")
        >>> model, y = jf.models.PoissonCounts(phi=0.5, sigma=0.1, rate=3.0), [4, 7, 3, 5, 6] * 4
        >>> fit = jf.iterated_filtering(model, y, key=jax.random.key(0), fixed=["phi", "sigma"])
        >>> fit.traces["rate"].shape  # searches, passes
        (4, 40)
    """

    traces: dict[str, Float[np.ndarray, "start iteration"]]
    """For each label the centre of the swarm after each pass, and under "log_likelihood" that pass's."""
    log_likelihoods: Float[np.ndarray, " start"]
    """Where each search ended."""


def iterated_filtering(
    model: Model | type[Model],
    y: ArrayLike,
    method: Bootstrap | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    starts: int | Sequence[Model] = NUM_STARTS,
    num_iterations: int = NUM_ITERATIONS,
    step_sizes: Mapping[str, float] | None = None,
    cooling: float = COOLING,
    progress: bool | None = None,
) -> IteratedFit:
    """Maximise the likelihood with no gradient and no transition density, by IF2 (Ionides and others 2015).

    Each particle carries parameters that take a random walk, whose steps shrink from one pass to the next.
    The estimate is the centre of the swarm over the last fifth of the passes, and its likelihood is the mean
    of 16 plain filters. The fit has converged if the two best searches agree within 0.5 and three Monte Carlo
    errors, and the best has stopped rising.

    For a simulator under `Bootstrap`, `profile` maximises at 20 values in one batch, or at a `grid` of at
    least 8. It smooths them by local quadratics, and widens the likelihood-ratio cutoff by the Monte Carlo
    error of the summit (Ionides, Bretó, Park, Smith and King 2017), or of the curve's height where the summit
    is at an end. Its `smoothed` and `cutoff` hold both.

    Args:
        model: The starting values, or a class to build them from the data. The first state must not be flat.
        y: The observations, with time first. NaN is missing.
        method: A `Bootstrap` filter, for its number of particles.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.
        starts: How many searches to run in one batch, the others scattered about `model`; or further models.
        num_iterations: The number of passes over the series.
        step_sizes: The first deviation of a step for some parameters, on the log or logit scale where they
            are constrained. By default it is 0.5 over the root of the series' length, and at most 0.1; an
            unconstrained parameter has that share of its starting value. One that sets only the first state
            takes a single step of 0.5.
        cooling: The share of those deviations that is left in the last pass.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Returns:
        The fit, which has converged if two searches agree, and no standard errors: use `profile`.

    Example:
        >>> import jax, jaxfilter as jf
        >>> import warnings
        >>> warnings.filterwarnings("ignore", "Iterated filtering gives no standard errors")
        >>> model, y = jf.models.PoissonCounts(phi=0.5, sigma=0.1, rate=3.0), [4, 7, 3, 5, 6] * 4
        >>> fit = jf.iterated_filtering(model, y, key=jax.random.key(0), fixed=["phi", "sigma"])
        >>> print(f"{fit.model.rate:.0f}")
        5
    """
    if method is not None and type(method) is not Bootstrap:
        raise TypeError(f"Iterated filtering runs a Bootstrap filter, not {method!r}.")
    problem, space = estimation_problem(model, y, method or Bootstrap(), key, inputs, fixed)
    result = searched(problem, space, starts, num_iterations, step_sizes or {}, cooling, progress)[0]
    for note in result.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return dataclasses.replace(result, _sample=Sample(y, inputs, method or Bootstrap(), key).copied())


def searched(
    problem: Problem,
    space: Space,
    starts: int | Sequence[Model] = NUM_STARTS,
    num_iterations: int = NUM_ITERATIONS,
    step_sizes: Mapping[str, float] | None = None,
    cooling: float = COOLING,
    progress: bool | None = None,
) -> tuple[IteratedFit, Swarms]:
    """The fit, and the compiled pass for further searches."""
    require_count("num_iterations", num_iterations, 1, _MOST_ITERATIONS)
    if not 0 < cooling <= 1:
        raise ValueError(f"cooling is a share of the first steps, above 0 and at most 1, not {cooling}.")
    if problem.structure.diffuse:
        raise ValueError("Iterated filtering draws the first state, so give the model a proper prior for it.")
    others = list(starts) if isinstance(starts, Sequence) else []
    if any(type(other) is not type(problem.model) for other in others):
        raise TypeError(f"starts must be a number or a list of {type(problem.model).__name__} models.")
    count: Any = len(others) + 1 if isinstance(starts, Sequence) else starts
    require_count("starts", count, 1, _MOST_STARTS)
    particles = getattr(problem.method, "num_particles", 1024)
    require_memory(16 * count * particles * space.size, {"starts": count, "num_particles": particles})
    vectors = np.array([starting_vector(space, each) for each in (problem.model, *others)])
    swarms = Swarms(problem, space, vectors[0], particles, count)
    scatter = swarms.generator().standard_normal((count - len(vectors), space.size))
    vectors = np.vstack([vectors, vectors[0] + _SCATTER * swarms.units * scatter])
    swarms.steps = _with_sizes(swarms.steps, problem.model, space, step_sizes or {})
    with progress_bar("Iterating", num_iterations, progress) as advance:
        climbs = swarms.climb(vectors, swarms.steps, num_iterations, cooling, advance)
    return _result(problem, space, swarms, climbs), swarms


def _with_sizes(steps: np.ndarray, model: Model, space: Space, sizes: Mapping[str, float]) -> np.ndarray:
    steps = steps.copy()
    for address, size in sizes.items():
        if not 0 < size < math.inf:
            raise ValueError(
                f"The step size of {address} must be positive, not {size}. To hold it, use fixed."
            )
        names = space.only(addressed(model, address, "step_sizes")).names
        for block in (block for block in space.blocks if block.name in names):
            own = steps[:, block.start : block.start + block.size]
            own[own > 0] = size
    return steps


def _result(problem: Problem, space: Space, swarms: Swarms, climbs: Climbs) -> IteratedFit:
    values, errors = swarms.evaluate(climbs.vectors)
    order = np.argsort(-values)
    if not np.isfinite(values[order[0]]):
        raise FilterError(
            "No search found parameters under which the filter can follow the data: at some time every "
            "particle is impossible. Start elsewhere, use more particles, or widen the observation's noise."
        )
    # The highest of several estimates is too high, so that one is made again.
    (value,), (error,) = swarms.evaluate(climbs.vectors[order[:1]], 2 * REPLICATIONS)
    model = space.concrete(problem.model, climbs.vectors[order[0]])
    natural = np.asarray(_naturals(space, climbs.means))
    traces = dict(zip(space.labels, np.moveaxis(natural, -1, 0), strict=True))
    unsettled = _unsettled(climbs.values[order[0]], values[order[:2]], errors[order[:2]])
    notes = [
        unsettled
        and f"The fit did not converge: {unsettled}. Raise num_iterations or starts, and see the traces.",
        f"The log-likelihood has a Monte Carlo error of {error:.2g}. Use more particles."
        * bool(error > _NOISY),
        "Iterated filtering gives no standard errors. jf.profile gives an interval for each parameter.",
    ]
    return IteratedFit(
        **without_errors(problem.with_model(model), space, notes),
        log_likelihood=float(value),
        converged=not unsettled,
        log_likelihood_error=float(error),
        num_evaluations=climbs.values.size + (len(values) + 2) * REPLICATIONS,
        traces={"log_likelihood": climbs.values} | traces,
        log_likelihoods=values,
    )


@compiled
def _naturals(space: Space, vectors: Any) -> Any:
    return jax.vmap(jax.vmap(space.natural))(vectors)


def _unsettled(trace: np.ndarray, best: np.ndarray, errors: np.ndarray) -> str:
    """Why the best search cannot be trusted; empty if it can."""
    if len(best) > 1 and not best[0] - best[1] <= _ALIKE + 3 * np.hypot(*errors):
        return f"the two best searches end {best[0] - best[1]:.2g} log points apart"
    if (size := len(trace) // 5) < 2:
        return "there are too few passes to tell"
    before, last = trace[-2 * size : -size], trace[-size:]
    with np.errstate(invalid="ignore"):
        allowed = _ALIKE + 3 * math.sqrt(2 / size) * last.std(ddof=1)
        return "" if last.mean() - before.mean() <= allowed else "the log-likelihood is still rising"
