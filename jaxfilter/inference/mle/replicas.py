"""Series like a fit's own, drawn from a model: with its inputs, its missing values and its flat states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import resources
from jaxfilter.beliefs import kalman
from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.core.simulation import drawn_series
from jaxfilter.engine.problem import Problem
from jaxfilter.filters import Kalman
from jaxfilter.inference.mle.sample import Sample, conditioned_on
from jaxfilter.inference.selection import obstacle
from jaxfilter.tracing import compiled

# The most numbers in all times' matrices for which NumPy draws the series.
_MOST_NUMBERS = 2**22


def is_linear(problem: Problem) -> bool:
    """Whether the model is linear and Gaussian, and its matrices do not depend on earlier observations."""
    return obstacle(Kalman(), problem.structure) is None and not problem.structure._lags


class Replicas:
    """Draws from the problem's model. Series r depends on the key and on r alone.

    With `anywhere`, a linear model's flat states need not start at their estimates, since no likelihood
    depends on them.
    """

    def __init__(self, problem: Problem, sample: Sample, key: Any, count: int, anywhere: bool) -> None:
        self._missing, key = np.isnan(problem.y), as_key(key, "A bootstrap")
        linear, size = is_linear(problem), np.prod(problem.structure.state_shape, dtype=int)
        first = None if anywhere and linear else sample.origin(problem.model).state
        if linear and len(problem.y) * (size + problem.y[0].size) ** 2 <= _MOST_NUMBERS:
            self._draw: Any = _Linear(problem, key, first)
        else:
            shared = (problem, key, first, conditioned_on(problem.structure._reads, problem.y))
            self._draw = Mapped(_one_series, shared, np.int32(0), count, resources(), hurried=True)

    def __call__(self, numbers: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n time ..."]:
        """The series with these numbers. A draw that is not finite is infinite, which no filter accepts."""
        y = np.asarray(self._draw(numbers.astype(np.int32)), np.float64).reshape(-1, *self._missing.shape)
        return np.where(self._missing, np.nan, np.where(np.isnan(y), np.inf, y))


def _one_series(shared: tuple[Problem, PRNGKeyArray, Any, Any], number: Array) -> Array:
    problem, key, *start = shared
    arguments = problem.model, problem.structure, len(problem.y), jax.random.fold_in(key, number)
    return drawn_series(*arguments, problem.inputs, *start).observations


class _Linear:
    """Draws in NumPy, for which all that compiles is the reading of the matrices.

    A compiled simulation would take longer to compile than a thousand such fits take to run.
    """

    def __init__(self, problem: Problem, key: PRNGKeyArray, first: Any) -> None:
        found = jax.tree.map(lambda x: np.asarray(x, np.float64), compiled(_matrices)(problem))
        (self._mean, covariance), *laws = found
        self._root, self._seed, self._length = (
            _root(covariance),
            jax.random.key_data(key).tolist(),
            len(problem.y),
        )
        if first is not None:
            self._mean = np.where(np.isnan(first).ravel(), self._mean, first.ravel())
        self._moves, self._views = (
            [np.broadcast_to(x, (self._length, *x.shape[1:])) for x in (matrix, offset, _root(noise))]
            for matrix, offset, noise in laws
        )

    def __call__(self, numbers: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n time m"]:
        count, size = self._views[0].shape[1:]
        shape = (self._length, size + count)
        white = np.array(
            [np.random.default_rng([*self._seed, r]).standard_normal(shape) for r in numbers.tolist()]
        )
        x, y = self._mean + white[:, 0, :size] @ self._root.T, np.zeros((len(numbers), self._length, count))
        for t in range(self._length):
            if t:
                x = _affine(self._moves, t, x, white[:, t, :size])
            y[:, t] = _affine(self._views, t, x, white[:, t, size:])
        return y


def _affine(law: list[np.ndarray], time: int, x: np.ndarray, white: np.ndarray) -> np.ndarray:
    matrix, offset, root = (rows[time] for rows in law)
    return x @ matrix.T + offset + white @ root.T


def _root(covariance: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    """A square root that does not depend on the units. The first time's transition may not be finite."""
    covariance = np.where(np.isfinite(covariance), covariance, 0.0)
    sizes = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))[..., None]
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units.swapaxes(-1, -2))
    return sizes * (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _matrices(problem: Problem) -> PyTree:
    """The first state's moments, and the transition and the observation of each time, or one for all."""
    model, shape, u = problem.model, problem.structure.state_shape, problem.data().u

    def read(u: PyTree) -> PyTree:
        laws = (lambda x: transition_of(model, x, u), lambda x: observation_of(model, x, u))
        return [tuple(kalman.affine_form(law, shape)[:3]) for law in laws]

    prior = kalman.as_belief(initial_of(model))
    each = jax.vmap(read, axis_size=len(problem.y) if jax.tree.leaves(u) else 1)(u)
    return (jnp.ravel(prior.loc), prior.covariance), *each
