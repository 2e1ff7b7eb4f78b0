"""One model fitted to many series that are like the one it was fitted to."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import resources
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.filters import Kalman
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle import boundary, quick_climbs
from jaxfilter.inference.mle.batch import Outcome, Plan, as_members, fit_members, pooled_evaluation
from jaxfilter.inference.mle.curvature import conditional_scales, measure, rough_basis
from jaxfilter.inference.mle.iterated.verb import searched
from jaxfilter.inference.mle.objective import Objective, packed
from jaxfilter.inference.mle.sample import Sample
from jaxfilter.inference.mle.training import needs_training
from jaxfilter.inference.scores import lacks_gradient
from jaxfilter.inference.setup import starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.numerics.padding import pad
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled

Series = Float[np.ndarray, "n time ..."]
# Up to so many fits, calling the program of the single fit takes less than compiling one for a batch.
_MOST_SINGLE = 2000


class Refitted(NamedTuple):
    """A row for each series, which is NaN if its fit failed or did not converge."""

    vectors: Float[np.ndarray, "n k"]
    log_likelihoods: Float[np.ndarray, " n"]


class Refits:
    """Fits about `count` series, each from the problem's model. The space may be empty."""

    def __init__(self, problem: Problem, space: Space, sample: Sample, count: int) -> None:
        self._space, self._sample, self._count = space, sample, count
        self._start, self._covariance = starting_vector(space, problem.model), None
        if not (lacks_gradient(problem.structure) or needs_training(problem.model, space)):
            self._prepare(Objective(problem, space))
        self._problem = problem.with_model(space.concrete(problem.model, self._start))

    def _prepare(self, objective: Objective) -> None:
        """Move the start off any boundary, from which no gradient leads back, and guess the curvature."""
        everything, point = np.ones(self._space.size, bool), objective(self._start)
        if objective.stochastic or not np.isfinite(point.value):
            return
        scales = conditional_scales(objective, point, everything)[0]
        for index in np.flatnonzero(self._space.bounded & (scales > 0.9)):
            self._start[index] = boundary.inside(objective, point, int(index))
        point = objective(self._start)
        if type(objective.problem.method) is Kalman and not (objective.rough or self._space.matrices()):
            basis = rough_basis(objective, point, everything)
            curvature = measure(objective, point, basis, everything)
            basis = curvature.whitened() if curvature.is_maximum and not curvature.flat.any() else basis
            self._covariance = basis @ basis.T

    def __call__(self, y: Series) -> Refitted:
        vectors, values = np.zeros((len(y), self._space.size)), np.full(len(y), np.nan)
        if lacks_gradient(self._problem.structure):
            return Refitted(*map(np.array, zip(*map(self._iterated, y), strict=True)))
        if self._covariance is not None:
            evaluate = self._singly(y) if self._is_single else self._together(y)
            vectors, values = quick_climbs.climbed(
                evaluate, len(y), self._start, self._covariance, self._space.bounded
            )
            if self._problem.penalty is not None or penalised_parts(self._problem.model):
                values += [compiled(_penalty)(self._problem, self._space, vector) for vector in vectors]
        if len(left := np.flatnonzero(np.isnan(values))):
            for number, end in zip(left, self.outcomes(y[left], None), strict=True):
                if end.point is not None and end.converged:
                    vectors[number], values[number] = end.point.vector, end.point.value + end.point.penalty
        vectors[np.isnan(values)] = np.nan
        return Refitted(vectors, values)

    def outcomes(self, y: Series, std_errors: str | None) -> list[Outcome]:
        """The ends of the search of `fit` itself."""
        sample, members = self._sample, as_members(y, None, None, self._key)
        plan = Plan(sample.max_steps, std_errors, Choice(sample.method, sample.key), resources())
        return fit_members(self._problem, self._space, members, self._pooled, plan)

    @property
    def _key(self) -> Any:
        return self._problem.key if self._sample.key is None else self._sample.key

    @property
    def _is_single(self) -> bool:
        return self._count <= _MOST_SINGLE and jax.default_backend() == "cpu"

    @functools.cached_property
    def _pooled(self) -> Mapped:
        example = as_members(np.asarray(self._problem.y)[None], None, None, self._key)
        return pooled_evaluation(self._problem, self._space, example, self._count, resources())

    def _together(self, y: Series) -> quick_climbs.Evaluate:
        members = as_members(y, None, None, self._key)

        def evaluate(numbers: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (values, _), gradients = self._pooled((vectors, at(members, numbers)))
            return np.where(np.isfinite(gradients).all(axis=1), values, -np.inf), gradients

        return evaluate

    def _singly(self, y: Series) -> quick_climbs.Evaluate:
        problem, size = self._problem.padded(), self._space.size
        call = compiled(packed, problem.method._heavy).varying(problem.y, problem, self._space)
        y = np.ascontiguousarray(pad(y.swapaxes(0, 1), len(problem.y)).swapaxes(0, 1))

        def evaluate(numbers: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = [call(y[number], vector)[0] for number, vector in zip(numbers, vectors, strict=True)]
            rows = np.array([np.asarray(row)[: 2 + size] for row in found])
            return np.where(np.isfinite(rows).all(axis=1), rows[:, 0], -np.inf), rows[:, 2:]

        return evaluate

    def _iterated(self, y: Any) -> tuple[Float[np.ndarray, " k"], float]:
        try:
            fit = searched(dataclasses.replace(self._problem, y=y), self._space, progress=False)[0]
        except FilterError:
            return np.full(self._space.size, np.nan), np.nan
        return starting_vector(self._space, fit.model), fit.log_likelihood


def _penalty(problem: Problem, space: Space, vector: Any) -> Any:
    return problem.penalty_at(space.model(problem.model, vector))
