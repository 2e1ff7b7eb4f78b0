"""The likelihood of a panel, a few series at a time. Nothing is kept for each series but its own data."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.panel.data import Series
from jaxfilter.inference.space import Space
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled

# Series share a call with those at least this share as long, so that few programs serve all lengths.
_LENGTH_RATIO = 4


class Layout(NamedTuple):
    """The coordinates of a panel: the shared ones, and then each series' own."""

    shared: Space
    own: Space
    members: int

    def whole(self) -> Space:
        """As one space, in which each parameter of the series' own has a leading axis."""
        blocks, start = list(self.shared.blocks), self.shared.size
        for block in self.own.blocks:
            shapes: dict[str, Any] = {
                "shape": (self.members, *block.shape),
                "free_shape": (self.members, *block.free_shape),
            }
            blocks.append(dataclasses.replace(block, **shapes, start=start))
            start += blocks[-1].size
        return Space(tuple(blocks))

    def own_places(self, numbers: Any) -> Any:
        """Where these series find their own coordinates, a row for each."""
        places = [
            self.shared.size
            + self.members * block.start
            + block.size * numbers[:, None]
            + np.arange(block.size)[None]
            for block in self.own.blocks
        ]
        return np.hstack([np.zeros((len(numbers), 0), int), *places])


class Batch(NamedTuple):
    """Some series, padded to one length. Copies with no weight fill it up."""

    series: Series
    lengths: Any
    numbers: Any
    places: Any
    weights: Any


def _total(
    vector: Float[Array, " k"], problem: Problem, layout: Layout, batches: list[Batch]
) -> tuple[Any, Any]:
    """The weighted sum of the penalised log-likelihoods, and each one with its status and its penalty."""
    common = layout.shared.model(problem.model, vector)

    def one(series: Any, length: Array, number: Array, places: Array) -> Any:
        model = layout.own.model(common, vector[places])
        key = None if problem.key is None else jax.random.fold_in(problem.key, number)
        own = dataclasses.replace(
            problem, model=model, y=series.y, inputs=series.inputs, key=key, length=length
        )
        increments, status = likelihood(own, layout.shared.size + layout.own.size)
        return increments.sum(), status, problem.penalty_at(model)

    found = [jax.vmap(one)(*batch[:4]) for batch in batches]
    totals = [
        jnp.sum(batch.weights * (each[0] - each[2])) for batch, each in zip(batches, found, strict=True)
    ]
    return sum(totals), found


_with_gradient = jax.value_and_grad(_total, has_aux=True)


@dataclasses.dataclass(kw_only=True)
class Minibatches(Objective):
    """An objective whose points have one increment for each series, and whose samples see only some."""

    series: Sequence[Series]
    layout: Layout
    batch_size: int | None
    width: int
    """How many series share a call."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._lengths = np.array([len(one.y) for one in self.series])
        self._turns = self._in_turn()

    @property
    def num_terms(self) -> int:
        return int(self._lengths.sum())

    @property
    def noisy(self) -> bool:
        return self.problem.method.random or (self.batch_size or np.inf) < len(self.series)

    def _in_turn(self) -> Iterator[np.ndarray]:
        """Minibatches from one shuffled pass after another."""
        rng, waiting = np.random.default_rng(0), np.zeros(0, int)
        size = min(self.batch_size or len(self.series), len(self.series))
        while True:
            if len(waiting) < size:
                waiting = np.append(waiting, rng.permutation(len(self.series)))
            numbers, waiting = waiting[:size], waiting[size:]
            yield numbers

    def _batches(self, numbers: np.ndarray) -> Iterator[Batch]:
        ordered, real = numbers[np.argsort(-self._lengths[numbers], kind="stable")], jnp.result_type(float)
        for first in range(0, len(ordered), self.width):
            some, length = ordered[first : first + self.width], int(self._lengths.max())
            while length >= max(_LENGTH_RATIO * self._lengths[some[0]], 64 * _LENGTH_RATIO):
                length = -(-length // _LENGTH_RATIO)
            weights = (np.arange(self.width) < len(some)) * len(self.series) / len(numbers)
            some = np.resize(some, self.width)
            series = jax.tree.map(
                lambda *rows: np.stack(rows), *(self.series[n].padded(length) for n in some)
            )
            series = series._replace(y=series.y.reshape(self.width, length, *self.problem.y.shape[1:]))
            yield Batch(series, self._lengths[some], some, self.layout.own_places(some), weights.astype(real))

    def _over(self, numbers: np.ndarray, vector: Float[np.ndarray, " k"], key: PRNGKeyArray | None) -> Point:
        problem = self.problem if key is None else self.problem.with_key(key)
        vector, run = (
            np.asarray(vector, jnp.result_type(float)),
            compiled(_with_gradient, problem.method._heavy),
        )
        values, gradient, total, penalty = np.zeros(len(self.series)), np.zeros(len(vector)), 0.0, 0.0
        worst: list[Any] = []
        for batch in self._batches(numbers):
            (_, [(each, status, penalties)]), slopes = jax.device_get(
                run(vector, problem, self.layout, [batch])
            )
            values[batch.numbers], gradient, counted = each, gradient + slopes, batch.weights > 0
            total += float(batch.weights[counted] @ np.float64(each[counted]))
            penalty += float(batch.weights @ penalties)
            trouble = 2 * (status.code != 0) + (status.warning != 0)
            worst = max(worst, [trouble.max(), at(status, trouble.argmax())], key=lambda found: found[:1])
        value = total - penalty if np.isfinite(gradient).all() else -np.inf
        self.evaluations += 1
        return Point(
            vector.astype(np.float64), value, gradient, values, lambda: worst[1], penalty, (numbers, problem)
        )

    def __call__(self, vector: Float[np.ndarray, " k"], key: PRNGKeyArray | None = None) -> Point:
        return self._over(np.arange(len(self.series)), vector, key)

    def sample(self, vector: Float[np.ndarray, " k"]) -> Point:
        point = self._over(
            next(self._turns), vector, self.fresh_key() if self.problem.method.random else None
        )
        self.report(point.value)
        return point

    def traceable(self, point: Point) -> tuple[Any, ...]:
        numbers, problem = point.source
        return _total, problem, self.layout, list(self._batches(numbers))

    def runs_away(self, point: Point) -> bool:
        return False
