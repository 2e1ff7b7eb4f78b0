"""The sampling error of a forecast density, by subsampling (Ng 2012, section 5.4.3)."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import resources
from jaxfilter.core.arguments import as_inputs, to_numpy
from jaxfilter.core.columns import by_column
from jaxfilter.core.model import Model
from jaxfilter.core.timing import future_with_gaps
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.results import as_probabilities
from jaxfilter.engine.status import FilterError, Status, warn_if_troubled
from jaxfilter.forecasting.result import Forecast
from jaxfilter.forecasting.verb import forecast
from jaxfilter.inference.mending import Choice, retries
from jaxfilter.inference.mle.batch import fit_batch
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.fitting import fit
from jaxfilter.inference.setup import estimation_problem
from jaxfilter.inference.space import Space
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count, require_level
from jaxfilter.support.labels import Gaps, labels_of, without_gaps

if TYPE_CHECKING:
    import pandas as pd

# A block size is judged with this many neighbours on each side.
_NEIGHBOURS = 2
_DEFAULT_SHARES = np.linspace(0.4, 0.6, 9)
_NORMAL_SCORES = np.linspace(-4.0, 4.0, 201)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ForecastBands:
    """A one-step forecast density, and the densities that estimates from blocks of the series give.

    Blocks are ranked by the distance of their density from the whole series' (Ng 2012, section 5.4.3).

    Attributes:
        points: The values of the next observation at which the densities are given.
        level: The share of the blocks that the bands hold.
        block_size: The length of the blocks.

    Example:
        >>> import jaxfilter as jf
        >>> bands = jf.forecast_bands(jf.models.LocalLevel, jf.data.nile(), block_sizes=50, num_blocks=8)
        >>> list(bands.to_frame().columns)
        ['density', 'lower', 'upper']
    """

    fit: Fit
    """The fit to the whole series."""
    points: Float[np.ndarray, " point"]
    density: Float[np.ndarray, " point"]
    """The forecast density at `points` under `fit`."""
    level: float
    block_size: int
    densities: Float[np.ndarray, "block point"]
    """The forecast density under the fit to each block of `block_size`, the nearest to `density` first."""
    distances: Float[np.ndarray, " block"]
    """The integral of the absolute difference between each of those and `density`, from 0 to 2."""
    thresholds: dict[int, float]
    """The quantile of the distances at `level`, for each block size that was tried."""

    @property
    def lower(self) -> Float[np.ndarray, " point"]:
        """The least density at each point, among the share `level` of the blocks that are nearest."""
        return self.densities[: _rank(self.level, len(self.distances)) + 1].min(axis=0)

    @property
    def upper(self) -> Float[np.ndarray, " point"]:
        """The greatest, likewise."""
        return self.densities[: _rank(self.level, len(self.distances)) + 1].max(axis=0)

    def density_at(self, p: float) -> Float[np.ndarray, " point"]:
        """The block's density whose distance is at the quantile `p`. Unlike the bands, it integrates to 1."""
        return self.densities[_rank(float(as_probabilities(p)), len(self.distances))]

    def to_frame(self) -> "pd.DataFrame":
        """A table by point of `density`, `lower` and `upper`."""
        import pandas as pd

        columns = {"density": self.density, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(columns, index=pd.Index(self.points, name="y"))

    def __repr__(self) -> str:
        distance = self.thresholds[self.block_size]
        return f"ForecastBands(block_size={self.block_size}, level={self.level:g}, distance={distance:.3g})"


def _rank(p: float, count: int) -> int:
    return max(int(np.ceil(p * count - 1e-6)) - 1, 0)


def forecast_bands(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    future_inputs: PyTree = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    block_sizes: int | Sequence[int] | None = None,
    num_blocks: int | None = 40,
    level: float = 0.95,
    points: ArrayLike | None = None,
    max_steps: int = 500,
    progress: bool | None = None,
) -> ForecastBands:
    """How far the density of the next observation is in doubt because the parameters are estimated.

    The model is fitted to the whole series, and then, in one batch, to blocks of consecutive observations.
    Each estimate forecasts from the whole series. Blocks of half the series stray from the whole's estimate
    about as far as that strays from the truth; shorter ones overstate the error. This is the subsampling of
    Ng (2012, section 5.4.3).

    Args:
        model: The model at its starting values, or a class to take them from the data.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter.
        inputs: Any pytree of arrays with a row for each time.
        future_inputs: The inputs of the next time, as one row.
        fixed: The parameters to hold, as in `fit`.
        block_sizes: One length of block, or at least five to choose from; by default nine from 40% to 60% of
            the series. The choice is the one about which the distance at `level` is steadiest.
        num_blocks: How many evenly spaced blocks of each size to fit; None for all, as in the thesis.
        level: The share of the blocks that the bands hold.
        points: Increasing values of the next observation; by default they cover its distribution.
        max_steps: The most likelihood evaluations to spend on one fit.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Example:
        >>> import jaxfilter as jf
        >>> bands = jf.forecast_bands(jf.models.LocalLevel, jf.data.nile(), block_sizes=50, num_blocks=8)
        >>> bands.densities.shape[0], bool((bands.lower <= bands.upper).all())
        (8, True)
    """
    require_level(level)
    if num_blocks is not None:
        require_count("num_blocks", num_blocks, 2)
    inputs, future_inputs = by_column(model, inputs), by_column(model, future_inputs)
    problem, space = estimation_problem(model, y, method, key, inputs, fixed)
    if problem.structure.observation.shape:
        raise ValueError(f"Bands need a scalar series, not one of shape {problem.y.shape}.")
    length, model = len(problem.y), problem.model
    sizes, points = _as_sizes(block_sizes, length), None if points is None else _as_points(points)
    dated = not isinstance(inputs, Gaps)
    future = as_inputs(future_with_gaps(model, future_inputs, labels_of(y, inputs), 1, None, dated)[0], 1)
    if (without_gaps(inputs) is None) != (without_gaps(future) is None):
        raise ValueError("Pass both inputs and future_inputs, the one row that follows them, or neither.")

    held = space.held(model)
    whole = fit(model, y, method, key=key, inputs=inputs, fixed=held, max_steps=max_steps, progress=progress)
    inputs, future_inputs = by_column(model, inputs), by_column(model, future_inputs)
    problem, space = estimation_problem(whole.model, y, whole.method, key, inputs, held)
    if points is None:
        points = _covering(_next(problem, future))

    blocks = np.array([(first, size) for size in sizes for first in _firsts(length, size, num_blocks)])
    times = np.minimum(blocks[:, :1] + np.arange(sizes[-1]), length - 1)
    series = np.where(np.arange(sizes[-1]) < blocks[:, 1:], np.asarray(problem.y)[times], np.nan)
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[times], problem.inputs)
    choice = Choice(method, key if method is None else problem.key)
    found = fit_batch(problem, space, y=series, inputs=rows, max_steps=max_steps, choice=choice)

    vectors = np.concatenate([space.vector(problem.model)[None], found.vector]).astype(jnp.result_type(float))

    def forecasts(problem: Problem, numbers: np.ndarray) -> tuple[np.ndarray, Status]:
        shared = (problem, space, future, points)
        return Mapped(_density, shared, vectors[0], len(numbers), resources())(vectors[numbers])

    curves, status = forecasts(problem, np.arange(len(vectors)))
    for retry in retries(forecasts, problem, status, choice):
        curves, status = retry.update((curves, status), (retry.result, retry.status))
    warn_if_troubled(at(status, status.code == 0))
    density, densities = np.split(np.asarray(curves, np.float64), [1])
    distances = np.abs(densities - density) @ np.gradient(points)
    usable = np.isfinite(distances) & np.isfinite(series).any(axis=1)
    if empty := [size for size in sizes if not usable[blocks[:, 1] == size].any()]:
        raise FilterError(f"No block of {empty[0]} observations could be fitted. Use longer blocks.")
    if not (usable & found.converged).all():
        warnings.warn(
            f"Of {len(blocks)} blocks, {np.sum(~usable)} gave no forecast and are left out, and "
            f"{np.sum(usable & ~found.converged)} did not converge. Use longer blocks, or allow more steps.",
            FitWarning,
            stacklevel=2,
        )

    order = np.argsort(distances)
    ranked = {size: order[(usable & (blocks[:, 1] == size))[order]] for size in sizes}
    thresholds = {size: float(distances[own[_rank(level, len(own))]]) for size, own in ranked.items()}
    size = steadiest(thresholds)
    return ForecastBands(
        fit=whole,
        points=points,
        density=density[0],
        level=float(level),
        block_size=size,
        densities=densities[ranked[size]],
        distances=distances[ranked[size]],
        thresholds=thresholds,
    )


def steadiest(thresholds: dict[int, float]) -> int:
    """The block size of least volatility: the deviation of its threshold and its neighbours'."""
    sizes, values = list(thresholds), list(thresholds.values())
    if len(sizes) == 1:
        return sizes[0]
    windows = np.lib.stride_tricks.sliding_window_view(values, 2 * _NEIGHBOURS + 1)
    return sizes[_NEIGHBOURS + int(np.argmin(windows.std(axis=1)))]


def _as_sizes(block_sizes: Any, length: int) -> list[int]:
    if block_sizes is None:
        if length < 40:
            raise ValueError(f"Choosing a block size needs at least 40 observations, but y has {length}.")
        block_sizes = np.round(_DEFAULT_SHARES * length).astype(int)
    sizes = list(block_sizes) if isinstance(block_sizes, Iterable) else [block_sizes]
    for size in sizes:
        require_count("Each of block_sizes", size, 2, length - 1)
    sizes = sorted({int(size) for size in sizes})
    if len(sizes) != 1 and len(sizes) <= 2 * _NEIGHBOURS:
        raise ValueError(f"block_sizes must be one size, or at least five to choose from, not {sizes}.")
    return sizes


def _as_points(points: Any) -> Float[np.ndarray, " point"]:
    values = to_numpy(points, "points")
    if values.ndim != 1 or len(values) < 2 or not (np.isfinite(values).all() and np.all(np.diff(values) > 0)):
        raise ValueError("points must be a list of at least two finite, increasing values.")
    return values


def _firsts(length: int, size: int, count: int | None) -> Int[np.ndarray, " block"]:
    return np.unique(np.linspace(0, length - size, count or length - size + 1).round().astype(int))


def _covering(ahead: Forecast) -> Float[np.ndarray, " point"]:
    """Quantiles at even normal scores, or for counts every whole number between the outermost."""
    from scipy.special import ndtr

    values = np.unique(np.asarray(ahead.quantile(ndtr(_NORMAL_SCORES))[0], np.float64))
    return np.arange(values[0], values[-1] + 2) if ahead._outlook.target.discrete else values


def _next(problem: Problem, future: PyTree) -> Forecast:
    model, y, inputs, key, method = problem.model, problem.y, problem.inputs, problem.key, problem.method
    return forecast(model, y, method, key=key, inputs=inputs, future_inputs=future)


def _density(
    shared: tuple[Problem, Space, PyTree, Array], vector: Array
) -> tuple[Float[Array, " point"], Status]:
    problem, space, future, points = shared
    ahead = _next(problem.with_model(space.model(problem.model, vector)), future)
    return jnp.exp(ahead.log_prob(points[None])[0]), ahead.status
