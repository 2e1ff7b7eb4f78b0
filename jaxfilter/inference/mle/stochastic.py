"""Maximum likelihood by stochastic gradients, for filters whose likelihood jumps.

Every evaluation has a fresh key. The search takes damped scoring steps until the gradient is lost in its
noise, and then averages the iterates (Polyak and Juditsky 1992) until their Monte Carlo error is small.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mle.curvature import Curvature, basis_from, standardise, without_flat
from jaxfilter.inference.mle.maximum import Maximum, MonteCarlo
from jaxfilter.inference.mle.objective import Objective, Point, log_likelihood_at
from jaxfilter.inference.mle.stepping import Stepper
from jaxfilter.inference.space import Space
from jaxfilter.tracing import jacobian

if TYPE_CHECKING:
    import optax

_STAGE, _RATE = 8, 0.5
# The Monte Carlo errors aimed at: of the estimate in standard errors, and of the information relative to it.
_ESTIMATE_ERROR, _INFORMATION_ERROR = 0.07, 0.12
_FEWEST_AVERAGED, _REPLICATIONS = 24, 12
_FAR = 6.0


def _increment_scores(problem: Problem, vector: Float[Array, " k"], space: Space) -> Float[Array, "time k"]:
    return jacobian(lambda v: log_likelihood_at(v, problem, space)[1][0], vector)


def _outer_product(
    objective: Objective, vector: np.ndarray, replications: int
) -> tuple[np.ndarray, np.ndarray]:
    """The outer product of each time's scores with what a penalty adds, and those scores.

    Products under different keys leave out the noise's square.
    """
    problems = [objective.problem.with_key(objective.fresh_key()) for _ in range(replications)]
    scores = np.nan_to_num(
        [problem.solved(_increment_scores, vector, objective.space) for problem in problems]
    )
    total, squares = scores.sum(axis=0), np.einsum("rti,rtj->ij", scores, scores)
    outer = (
        squares if replications == 1 else (total.T @ total - squares) / (replications * (replications - 1))
    )
    return outer + objective.penalty_information(vector), total / replications


def _basis(objective: Objective, vector: np.ndarray, outer: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Directions about one standard error long."""
    outer = outer + np.diag(np.abs(np.diag(outer)) - np.diag(outer))
    reach = 1e6 * (1 + np.abs(vector))
    scales, correlations = standardise(
        outer[np.ix_(active, active)], objective.space.bounded[active], reach[active]
    )
    return basis_from(scales, correlations, active)


def _walk(
    objective: Objective, start: Point, propose: Callable[[Point], np.ndarray], steps: int
) -> list[Point]:
    """The points visited on the way to each vector that is proposed. A failed step is not taken."""
    points = [start]
    for _ in range(steps):
        move = propose(points[-1]) - points[-1].vector
        shrink = 1 / max(1.0, np.max(np.abs(move) * objective.space.bounded))
        for length in (shrink, shrink / 4, 0.0):
            point = objective(points[-1].vector + length * move, objective.fresh_key())
            if np.isfinite(point.value):
                points.append(point)
                break
    return points[1:] or points


def _scoring(basis: np.ndarray, rate: float) -> Callable[[Point], np.ndarray]:
    """Damped scoring steps, along the columns of `basis`."""
    return lambda point: point.vector + rate * basis @ (point.gradient @ basis)


def _bias_terms(objective: Objective, points: list[Point]) -> Float[np.ndarray, "n k"]:
    """Terms whose mean is what the gradients at nearby points lack, on average, of the score.

    An unbiased likelihood estimate L has an unbiased gradient, L g, so the score is E[L g] / E[L]. That is
    E[g] + cov(log L, g) when the two are jointly normal, as they are for a long series.
    """
    gradients, values = np.array([p.gradient for p in points]), np.array([p.value for p in points])
    usable = objective.problem.method.unbiased and len(points) >= _FEWEST_AVERAGED
    return usable * (values - values.mean())[:, None] * (gradients - gradients.mean(axis=0))


def _noise(objective: Objective, points: list[Point], basis: np.ndarray) -> tuple[float, float]:
    """The length of the mean gradient and the largest error of that mean, in standard errors."""
    gradients = np.array([point.gradient for point in points]) @ basis
    corrected = gradients + _bias_terms(objective, points) @ basis
    error = np.max(corrected.std(axis=0), initial=0.0) / np.sqrt(len(points))
    return float(np.linalg.norm(gradients.mean(axis=0))), float(error)


def _approach(objective: Objective, point: Point, steps: int) -> tuple[list[Point], np.ndarray, float]:
    """Score in stages until a stage ends about where it began. Returns it, its basis and the rate."""
    everything, rate = np.ones(len(point.vector), bool), _RATE
    for _ in range(max(1, steps // _STAGE)):
        basis = _basis(objective, point.vector, _outer_product(objective, point.vector, 1)[0], everything)
        stage = _walk(objective, point, _scoring(basis, rate), min(_STAGE, steps))
        gradients = np.array([visited.gradient for visited in stage]) @ basis
        point, (length, error) = stage[-1], _noise(objective, stage, basis)
        # Gradients that flip from step to step mean that the steps overshoot.
        if np.sum(gradients[1:] * gradients[:-1]) < -0.5 * np.sum(gradients**2):
            rate /= 2
        elif length < max(0.1, min(error * np.sqrt(len(everything)), 1.0)):
            break
    return stage, basis, rate


def _level(objective: Objective, vector: np.ndarray) -> tuple[Point, Float[np.ndarray, " replications"]]:
    """The point at `vector`, valued by the mean of several likelihoods, and those log-likelihoods."""
    points = [objective(vector, objective.fresh_key()) for _ in range(_REPLICATIONS)]
    values = np.array([point.value for point in points])
    typical = points[np.argsort(values)[len(values) // 2]]
    return typical._replace(value=float(np.logaddexp.reduce(values) - np.log(len(values)))), values[
        np.isfinite(values)
    ]


def _level_sides(objective: Objective, vector: np.ndarray, values: np.ndarray, index: int) -> list[float]:
    """The directions of one coordinate in which the likelihood far away is not measurably lower."""
    sides = []
    for sign in (-1.0, 1.0):
        far = _level(objective, vector + sign * _FAR * (np.arange(len(vector)) == index))[1]
        if len(far) > 1:
            error = np.sqrt((values.var() + min(far.var(), values.var())) / _REPLICATIONS)
            sides += [sign] * bool(far.mean() > values.mean() - max(2 * error, 0.02))
    return sides


def _observed(objective: Objective, vector: np.ndarray, basis: np.ndarray, steps: int) -> np.ndarray:
    """The observed information along `basis`, from averaged differences of the gradient."""
    rounds: list[np.ndarray] = []
    size = basis.shape[1]
    for _ in range(max(2, steps // max(2 * size, 1))):
        bends = np.zeros((size, size))
        for row, direction in enumerate(basis.T):
            key = objective.fresh_key()
            up, down = objective(vector + direction, key), objective(vector - direction, key)
            bends[row] = (down.gradient - up.gradient) @ basis / 2
        rounds += [(bends + bends.T) / 2] * bool(np.isfinite(bends).all())
        if (
            len(rounds) > 2
            and np.max(np.std(rounds, axis=0), initial=0) < _INFORMATION_ERROR * (len(rounds) - 1) ** 0.5
        ):
            break
    return np.mean(rounds, axis=0) if rounds else np.zeros((size, size))


def _search(
    objective: Objective, start: Point, optimizer: "optax.GradientTransformation | None", steps: int
) -> list[Point]:
    """The iterates to average."""
    if optimizer is not None:
        points = _walk(objective, start, Stepper(optimizer, objective, start).move, steps)
        return points[len(points) // 2 :]
    limit = objective.evaluations + steps
    points, basis, rate = _approach(objective, start, steps // 2 + 1)
    points = points[-1:]
    while objective.evaluations < limit and (
        len(points) < _FEWEST_AVERAGED or _noise(objective, points, basis)[1] > _ESTIMATE_ERROR
    ):
        points += _walk(
            objective, points[-1], _scoring(basis, rate), min(_STAGE, limit - objective.evaluations)
        )
    return points


def maximise(
    objective: Objective,
    starts: list[Point],
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
) -> Maximum:
    """The best of the averaged searches from `starts`, with its curvature."""
    searches = [_search(objective, start, optimizer, max_steps) for start in starts]
    points = max(searches, key=lambda found: np.mean([point.value for point in found]))
    vector, everything = (
        np.mean([point.vector for point in points], axis=0),
        np.ones(objective.space.size, bool),
    )
    (outer, scores), sides = _outer_product(objective, vector, 4), np.zeros(len(vector), int)
    basis = _basis(objective, vector, outer, everything)
    correction = _bias_terms(objective, points).mean(axis=0) @ basis
    vector += basis @ correction / max(1.0, float(np.linalg.norm(correction)))
    point, values = _level(objective, vector)
    if len(values) < 2:
        raise FilterError(f"The filter fails under most keys at the estimate. {point.status.message}")

    errors = np.linalg.norm(basis, axis=1)
    for index in np.flatnonzero(objective.space.bounded & (errors > 0.6)):
        found = _level_sides(objective, point.vector, values, int(index))
        sides[index] = len(found)
        vector[index] += _FAR * sum(found)
    if np.any(sides == 1):
        point, values = _level(objective, vector)

    active: Bool[np.ndarray, " k"] = sides == 0
    basis = _basis(objective, vector, outer, active)
    observed = _observed(objective, vector, basis, max_steps // 2)
    whole = Curvature(basis, observed, basis.T @ outer @ basis, np.zeros(len(vector), bool), scores @ basis)
    curvature = without_flat(objective, whole, active)
    return _judge(objective, point, points, values, curvature, sides)


def _judge(
    objective: Objective,
    point: Point,
    points: list[Point],
    values: np.ndarray,
    curvature: Curvature,
    sides: np.ndarray,
) -> Maximum:
    distance, error = _noise(objective, points, curvature.whitened())
    gradients = np.array([visited.gradient for visited in points]) + _bias_terms(objective, points)
    monte_carlo = None
    if len(points) > 1:
        monte_carlo = MonteCarlo(gradients / np.sqrt(len(points)), values / np.sqrt(len(values)))
    settled = len(points) >= _FEWEST_AVERAGED and distance <= max(0.1, min(2 * error, 0.5))
    flat = (sides == 2) | curvature.flat
    return Maximum(
        point, curvature, sides == 1, flat, monte_carlo, distance, settled and curvature.is_maximum
    )
