"""Monteiro's (2010) kernel estimate of the measurement error, as given by Ng (2012, section 2.4.5)."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter import distributions as dist
from jaxfilter.beliefs import branching
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.core.context import Reads, reads_of
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.parameters import require_names
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.filters.kalman.exact import Kalman
from jaxfilter.filters.mixture.gaussian_sum import GaussianSum
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.fitting import fit
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.smoothing import smooth
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import compiled

# The rounds stop when the log-likelihood changes by less than this for each observation.
_SETTLED = 2e-3
# Cross-validation compares all pairs among at most this many errors.
_MOST_VALIDATED = 1000
_LEAST_OBSERVATIONS = 10


class KernelErrors(Model):
    """The model `base` with its measurement error replaced by a sum of normal kernels.

    A kernel stands for a group of similar errors: it has their share, their mean, and their variance plus
    `bandwidth` squared.
    """

    base: Model
    weights: Float[Array, " kernels"]
    centres: Float[Array, " kernels"]
    variances: Float[Array, " kernels"]
    bandwidth: Float[Array, ""]

    @property
    def reads(self) -> Reads | None:
        return reads_of(self.base)

    def _row_steps(self) -> str | None:
        return self.base._row_steps()

    def error(self) -> Any:
        """The distribution of the measurement error."""
        kernels = dist.Normal(self.centres, jnp.sqrt(self.variances + self.bandwidth**2))
        return dist.MixtureSameFamily(dist.Categorical(probs=self.weights), kernels)

    def initial(self) -> Any:
        return self.base.initial()

    def transition(self, x: Array, u: PyTree) -> Any:
        return self.base.transition(x, u)

    def observation(self, x: Array, u: PyTree) -> Any:
        return dist.Shifted(self.error(), observation_of(self.base, x, u).loc)


def fit_kernel_errors(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    fixed: Iterable[str] = (),
    bandwidth: float | None = None,
    num_kernels: int = 24,
    max_rounds: int = 10,
    progress: bool | None = None,
) -> Fit:
    """Fit a linear model whose scalar measurement error has an unknown distribution.

    This is Monteiro's estimator, as described by Ng (2012, section 2.4.5). It starts from the Gaussian fit.
    Each round centres kernels on the smoothed errors, less their mean, and then maximises the likelihood over
    the parameters. Monteiro also maximises over the bandwidth, but that drives it to zero, because the
    kernels sit on the errors that they are to explain.

    Args:
        model: A linear Gaussian model, or its class. Its normal measurement error is only the start.
        y: The observations, with time first. NaN is missing.
        method: The filter for the rounds; by default `GaussianSum()`.
        key: A JAX key, for a random filter.
        inputs: Any pytree of arrays with a row for each time.
        fixed: The names of the parameters of `model` to hold at their values.
        bandwidth: The deviation of the kernels. By default its square is that of a cross-validated one plus
            the mean smoothed variance of the errors.
        num_kernels: Similar errors are merged down to this many kernels, which bounds the cost.
        max_rounds: The most rounds. It stops sooner when the likelihood settles.
        progress: Whether to show progress bars; by default, only in a terminal.

    Returns:
        The last round's fit. `fit.model.error()` is the estimated distribution, and the original parameters
        are named `base.<name>`. The kernels were taken from the same data, so the likelihood is optimistic
        and the standard errors leave out their uncertainty.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit_kernel_errors(jf.models.LocalLevel, jf.data.nile(), num_kernels=4)
        >>> print(100 < fit.model.error().stddev() < 150)
        True
    """
    require_count("num_kernels", num_kernels, 1)
    require_count("max_rounds", max_rounds, 1)
    if bandwidth is not None and not 0 < bandwidth < np.inf:
        raise ValueError(f"bandwidth must be positive or None, not {bandwidth}.")
    if isinstance(model, type) and issubclass(model, Model):
        model = model.from_data(y, inputs=inputs)
    problem, fixed = (
        prepare(model, y, Kalman(), None, inputs),
        [fixed] if isinstance(fixed, str) else list(fixed),
    )
    require_names(model, fixed, "fixed")
    if problem.structure.observation.shape:
        raise ValueError(
            f"The observation must be a scalar, not of shape {problem.structure.observation.shape}."
        )
    if (count := int(np.sum(~np.isnan(problem.y)))) < _LEAST_OBSERVATIONS:
        raise ValueError(
            f"A kernel estimate needs at least {_LEAST_OBSERVATIONS} observations, but has {count}."
        )
    method, kernels = GaussianSum() if method is None else method, min(num_kernels, count)
    value = -np.inf

    with warnings.catch_warnings(action="ignore", category=FitWarning):
        base = fit(model, y, inputs=inputs, fixed=fixed, progress=progress).model
        smoothed = smooth(base, y, inputs=inputs)
        for number in range(max_rounds):
            current = _with_kernels(base, smoothed.beliefs, problem, bandwidth, kernels)
            if number == 0:
                held = {f"base.{name}" for name in fixed} | _unused(prepare(current, y, method, key, inputs))
            result = fit(current, y, method, key=key, inputs=inputs, fixed=held, progress=progress)
            before, value = value, result.log_likelihood
            if settled := abs(value - before) < _SETTLED * count:
                break
            base = result.model.base  # type: ignore[attr-defined]
            smoothed = smooth(result.model, y, method, key=key, inputs=inputs)
    if not settled:
        note = f"The estimates were still moving after {max_rounds} rounds. Raise max_rounds."
        result = dataclasses.replace(result, converged=False, notes=(*result.notes, note))
    for note in result.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return result


def _with_kernels(
    base: Model, smoothed: Any, problem: Problem, bandwidth: float | None, count: int
) -> KernelErrors:
    """The model with kernels on its smoothed errors, less their mean."""
    means, variances = map(np.asarray, _signal(base, smoothed, problem.data().u))
    seen = ~np.isnan(problem.series())
    errors = (np.asarray(problem.y) - means)[seen]
    errors -= errors.mean()
    if bandwidth is None:
        # Smoothing shrinks the errors by the variance of the signal, which the kernels must give back.
        bandwidth = np.sqrt(_validated_bandwidth(errors) ** 2 + variances[seen].mean())
    width = jnp.asarray(bandwidth, float)
    groups = _group(jnp.asarray(errors), width, count)
    return KernelErrors(
        base, groups.weights, groups.components.loc, groups.components.covariance[:, 0, 0], width
    )


@compiled
def _signal(base: Model, smoothed: Any, inputs: PyTree) -> tuple[Array, Array]:
    """The smoothed mean and variance of what each observation would be without its error."""

    def at_one_time(belief: Belief, u: PyTree) -> tuple[Array, Array]:
        mean = observation_of(base, belief.mean(), u).loc
        return mean, belief.expectation(lambda x: (observation_of(base, x, u).loc - mean) ** 2)

    return jax.vmap(at_one_time)(smoothed, inputs)


def _validated_bandwidth(errors: Float[np.ndarray, " n"]) -> float:
    """The bandwidth that least-squares cross-validation prefers, from a range about the normal rule's."""
    sample = errors[:: -(-len(errors) // _MOST_VALIDATED)]
    size, spread = len(sample), min(errors.std(), np.ptp(np.quantile(errors, [0.25, 0.75])) / 1.349)
    squares = (sample[:, None] - sample[None, :])[np.triu_indices(size, 1)] ** 2

    def loss(width: float) -> float:
        overlaps = np.exp(-squares / (4 * width**2))
        own = (size + 2 * overlaps.sum()) / (np.sqrt(2) * size**2)
        return (own - 4 * np.sum(overlaps**2) / (size * (size - 1))) / width

    if spread == 0:
        return 0.0
    return min(spread * size**-0.2 * np.geomspace(0.1, 1.2, 40), key=loss) * (size / len(errors)) ** 0.2


@compiled
def _group(errors: Float[Array, " n"], bandwidth: Float[Array, ""], count: int) -> GaussianMixture:
    def kernels(variance: ArrayLike) -> GaussianMixture:
        each = GaussianBelief(errors, jnp.full((len(errors), 1, 1), variance, float))
        return GaussianMixture(jnp.full(len(errors), -np.log(len(errors))), each)

    return branching.merge(kernels(0.0), branching.nearest_groups(kernels(bandwidth**2), count), count)


def _unused(problem: Problem) -> set[str]:
    """The parameters on which the likelihood does not depend: those of the error that was replaced."""
    score = _score(problem)
    return {name for name, slope in score.params.items() if not np.any(slope)}


@compiled
def _score(problem: Problem) -> Model:
    return eqx.filter_grad(lambda model: run(problem.with_model(model)).log_likelihood)(problem.model)
