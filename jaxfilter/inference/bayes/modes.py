"""The modes of the posterior and the curvature at each, from which the samplers start."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.bayes.target import terms_at
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.mle import lbfgs
from jaxfilter.inference.mle.curvature import rough_basis
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.search import first_point
from jaxfilter.inference.priors import Priors
from jaxfilter.tracing import compiled

_STEPS, _TOLERANCE, _PATIENCE = 300, 0.02, 6
_MOST_SCATTERED = 6
# A climb that comes within so many deviations of a known mode would end there.
_NEAR = 1.5
# A mode with less than this log share of the mass is of no account.
_NEGLIGIBLE = -10.0
# With more coordinates the scores stand in for the curvature, which costs two gradients for each.
_MOST_MEASURED = 200


class Mode(NamedTuple):
    """A local maximum, with the Cholesky factor of the covariance of a normal that fits there."""

    point: Point
    root: Float[np.ndarray, "k k"]

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.point.value + float(np.log(np.diag(self.root)).sum())

    def distance(self, vector: Float[np.ndarray, " k"]) -> float:
        return float(np.linalg.norm(solve_triangular(self.root, vector - self.point.vector, lower=True)))


class Survey(NamedTuple):
    """The modes, weightiest first, and the smooth log posterior on which they were found."""

    modes: list[Mode]
    objective: Objective


def log_posterior_at(vector: Float[Array, " k"], problem: Problem, priors: Priors) -> tuple[Array, Any]:
    """The log posterior, with the prior in the place that `Objective` has for a penalty."""
    problem = problem.unwatched() if problem.method._watch_is_dear else problem
    increments, log_prior, status = terms_at(problem, priors, vector)
    return jnp.sum(increments) + log_prior, (increments, status, -log_prior)


_with_gradient = jax.value_and_grad(log_posterior_at, has_aux=True)


def survey(
    problem: Problem,
    priors: Priors,
    start: Float[np.ndarray, " k"],
    spreads: Float[np.ndarray, " k"],
    choice: Choice,
    random: np.random.Generator,
    tick: Callable[..., None],
) -> Survey | None:
    """Climb from `start`, from its mirror image and from starts scattered by `spreads`.

    None says that the density or its gradient is not finite at `start`.
    """

    def evaluate(vector: np.ndarray, problem: Problem, _: Any) -> Any:
        program = compiled(_with_gradient, problem.method._heavy)
        return jax.device_get(program(vector, problem.padded(), priors))

    objective = Objective(problem, priors.space, lambda _: tick(0, "finding the mode"), evaluate=evaluate)
    if not np.isfinite(first_point(objective, start, choice).value):
        return None

    def search(problem: Problem) -> tuple[Mode | None, Status]:
        objective.problem = problem
        found = _climbed(objective, start, [])
        return found, objective(start).status if found is None else found.point.status

    first, _, objective.problem, _ = mended(search, objective.problem, choice)
    if first is None:
        return None
    modes, centre = [first], first.point.vector
    scatter = random.standard_normal((min(len(start), _MOST_SCATTERED // 2), len(start))) * spreads
    for vector in (_mirrored(priors, centre), *(centre + scatter), *(centre - scatter)):
        with contextlib.suppress(_Known):
            modes += filter(None, [_climbed(objective, vector, modes)])
    modes.sort(key=lambda mode: -mode.log_mass)
    return Survey([mode for mode in modes if mode.log_mass - modes[0].log_mass > _NEGLIGIBLE], objective)


class _Known(Exception):
    """A climb has reached a mode that was found before."""


def _mirrored(priors: Priors, vector: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """The other sign of all that can have either, since that is the commonest cause of two modes."""
    found = vector.copy()
    for block in priors.space.blocks:
        low, high = block.constraint.ends(block.shape)
        if np.all(np.less(low, 0) & np.greater(high, 0)):
            found[block.start : block.start + block.size] *= -1
    return found


def _climbed(objective: Objective, vector: Float[np.ndarray, " k"], known: list[Mode]) -> Mode | None:
    def watched(vector: Float[np.ndarray, " k"]) -> Point:
        if any(mode.distance(vector) < _NEAR for mode in known):
            raise _Known
        return objective(vector)

    if not np.isfinite((point := watched(vector)).value):
        return None
    everything, bounded = np.ones(len(vector), bool), objective.space.bounded
    basis = known[0].root if known else rough_basis(objective, point, everything)
    point = lbfgs.maximise(watched, point, basis, bounded, _TOLERANCE, _PATIENCE, _STEPS)
    if known and point.value < known[0].point.value + 3 * _NEGLIGIBLE:
        return None
    basis = _whitened(objective, point, rough_basis(objective, point, everything))
    # The first basis may have been so far off that the climb stopped early.
    if np.linalg.norm(point.gradient @ basis) > 10 * _TOLERANCE:
        point = lbfgs.maximise(watched, point, basis, bounded, _TOLERANCE, _PATIENCE, _STEPS)
        basis = _whitened(objective, point, basis)
    upper = np.linalg.qr(basis.T).R
    return Mode(point, upper.T * np.sign(np.diag(upper)))


def _whitened(
    objective: Objective, point: Point, basis: Float[np.ndarray, "k k"]
) -> Float[np.ndarray, "k k"]:
    """Directions one deviation long, by differences of the gradient that are half a deviation wide."""
    for _ in range(5 * (len(basis) <= _MOST_MEASURED)):
        bends = np.array([_bend(objective, point, direction) for direction in basis.T]) @ basis
        values, vectors = np.linalg.eigh((bends + bends.T) / 2)
        basis = basis @ vectors / np.sqrt(np.maximum(np.abs(values), 0.01))
        if 0.25 < values.min() <= values.max() < 4:
            break
    return basis


def _bend(objective: Objective, point: Point, direction: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """How the gradient falls along `direction`, on whichever sides have a density."""
    for step in 0.5 / 8.0 ** np.arange(5):
        sides = [(s, objective(point.vector + s * direction)) for s in (step, -step)]
        if found := [(point.gradient - p.gradient) / s for s, p in sides if np.isfinite(p.value)]:
            return np.mean(found, axis=0)
    return np.zeros_like(direction)
