"""The filter itself."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.opt_in.degenerate import DegenerateModel
from jaxfilter.core.opt_in.invertible import InvertibleModel
from jaxfilter.core.structure import Structure, has_point_errors
from jaxfilter.distributions import operations, support
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Smoother, Step, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.engine.status import flag
from jaxfilter.filters.error_grid import doubts
from jaxfilter.filters.error_grid.prediction import (
    Moments,
    Nodes,
    as_belief,
    bridged_kernel,
    log_kernel,
    mixed,
    state_grid,
)
from jaxfilter.filters.error_grid.roots import Measurement, Roots, find_roots
from jaxfilter.filters.error_grid.rule import Rule, draws, even_grid, own_grid
from jaxfilter.filters.error_grid.smoother import error_grid_smoother
from jaxfilter.filters.grid.method import PredictsOnGrid
from jaxfilter.filters.particle.weights import degeneracy
from jaxfilter.numerics.log_weights import in_support, normalise
from jaxfilter.numerics.primitives import KEPT
from jaxfilter.numerics.stacks import in_any_run
from jaxfilter.support.checks import as_span, require_count

# Nodes on each axis, by the size of the state.
_DEFAULT_POINTS = {1: 64, 2: 21, 3: 11}
_DEFAULT_DRAWS, _MAX_NODES, _MAX_AUTOMATIC_POINTS = 256, 8192, 256


def _unsolvable(structure: Structure) -> str | None:
    law, size = structure.observation, math.prod(structure.state_shape)
    if law.discrete and not has_point_errors(structure):
        return "it needs continuous observations"
    if not (law.additive or issubclass(structure.model_type, InvertibleModel)):
        return "it needs additive observation noise, or a model written as a jf.InvertibleModel"
    if issubclass(structure.model_type, DegenerateModel):
        return "it needs a transition with a density, and part of this one is an identity"
    if law.constant:
        return "the observation does not depend on the state, so the state cannot be solved for"
    if math.prod(law.shape) != size:
        return f"it needs as many observed components as states, not {math.prod(law.shape)} and {size}"
    return None


class ErrorGrid(PredictsOnGrid):
    """Integration over the measurement error, on one grid for all times (Ng 2012, chapters 3 and 6).

    The nodes for the state are the roots of the measurement equation at each error, so the filter suits
    observations that are sharp beside the transition noise, and unknown error laws. It serves additive noise
    and any `InvertibleModel`, with as many observed components as states. A step costs the square of the
    number of nodes. Where an observation is missing, it integrates over the state instead.

    Roots are in closed form for a linear observation with additive noise, or if the model gives them.
    Otherwise those of a scalar are bracketed and bisected, and a vector has one, from damped Newton steps
    that start at the prediction and cannot tell a missed root from none. The implicit function theorem gives
    their gradients.

    Over a long gap a scalar's transition is widened to the spacing of the nodes, keeping its mean and
    variance. A partly missing vector needs additive noise with marginal densities. It warns when:

    - the transition's deviation is under half the spacing, or the even and the odd nodes disagree;
    - a known law's outermost nodes hold over 0.1% of the probability, as after an outlier;
    - more roots lie near the prediction than `num_roots`, or a root of the model's own is none;
    - over 2% of the probability is where two roots of a scalar meet, as for x² at zero. Convergence is slow
      and erratic there, so use `Grid`.

    Args:
        num_points: The nodes on each axis: by default 64, 21 or 11 in one, two or three dimensions. With
            `monte_carlo`, the number of draws, by default 256. `jf.errors.UnknownMasses` brings its own grid.
        span: The first and last node, in units of the error's scale about its location, or else of its
            deviation about its mean. By default it follows the error's tails and widens with `num_points`.
        num_roots: The most roots to search for, when the model gives none and a scalar observation is not
            linear; by default 2. Pass 1 for a monotone observation, which is four times cheaper.
        monte_carlo: Whether to draw the errors afresh at each time, in place of a grid (section 6.6). That
            serves any dimension, and its likelihood is unbiased.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> model, y = jf.models.ScalarLinear(None, 0.8, 1.0, 0.2), [0.3, 1.2, 0.8, 1.9]
        >>> print(np.asarray(jf.filter(model, y, jf.filters.ErrorGrid()).mean).round(1))
        [0.3 1.2 0.8 1.9]
    """

    num_points: int | None = count_field(None)
    span: tuple[float, float] | None = eqx.field(default=None, static=True, kw_only=True, converter=as_span)
    num_roots: int | None = count_field(None, kw_only=True)
    monte_carlo: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    recompute: ClassVar[bool] = False
    needs: ClassVar = (
        Need.CONTINUOUS_STATE,
        Need("an observation that can be solved for the state", _unsolvable),
        Need.TRANSITION_DENSITY,
    )
    smoothers: ClassVar = (
        Smoother("error-grid", error_grid_smoother, "ErrorGrid", (Need.TRANSITION_DENSITY,)),
    )
    _takes_point_errors: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.num_points is not None:
            require_count("num_points", self.num_points, 4, _MAX_NODES)
        if self.num_roots is not None:
            require_count("num_roots", self.num_roots, 1, 16)
        if self.monte_carlo and self.span is not None:
            raise ValueError("span places a grid, and monte_carlo draws the errors instead. Give only one.")

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.monte_carlo

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.monte_carlo

    @property
    def _bounds_error(self) -> bool:  # type: ignore[override]
        return not self.monte_carlo

    @property
    def _moves_points(self) -> bool:
        return True

    def obstacle(self, structure: Structure) -> str | None:
        size = math.prod(structure.state_shape)
        if reason := super().obstacle(structure):
            return reason
        if size > 1 and (self.num_roots or 1) > 1:
            return "it searches for one root of a vector only: give several in InvertibleModel.roots"
        if self.monte_carlo:
            return "the errors lie on a grid already" if has_point_errors(structure) else None
        if (self.num_points or _DEFAULT_POINTS.get(size, 11)) ** size > _MAX_NODES:
            return f"its grid would have over {_MAX_NODES} nodes in {size} dimensions: use monte_carlo=True"
        return None

    def recommended(self, structure: Structure) -> bool:
        return has_point_errors(structure) or structure.observation.name == "KernelMixture"

    def specialise(self, structure: Structure) -> Self:
        if has_point_errors(structure):
            return self
        return dataclasses.replace(self, num_points=self._count(math.prod(structure.state_shape)))

    def refined(self) -> Self | None:
        if self.num_points is None or not _DEFAULT_POINTS[1] <= self.num_points < _MAX_AUTOMATIC_POINTS:
            return None
        return dataclasses.replace(self, num_points=2 * self.num_points)

    def belief(self, state: Nodes) -> Belief:
        return as_belief(state.log_weights, state.points, not self.monte_carlo)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        measure = Measurement(model, datum.u, operations.value_shape(prior))
        moments, rule = Moments.of(prior), self._rule(measure, datum)
        roots = self._roots(measure, datum, rule, moments)
        count, instead = roots.log_stretch.size, None
        if self.monte_carlo:
            assert datum.key is not None
            instead = draws(prior, count, jax.random.fold_in(datum.key, 1))[:2]
        elif (masses := own_grid(prior)) is not None:  # a flat prior, after the first observation
            points, log_weights = _padded(masses.errors, masses.log_masses, count)
            return Step(
                Nodes(log_weights, points.reshape(-1, *measure.state_shape), jnp.array(False)), jnp.zeros(())
            )

        def log_prior(points: Array) -> Float[Array, " n"]:
            return jax.vmap(lambda x: operations.log_density(prior, x))(points)

        return self._bridge(measure, datum, rule, roots, log_prior, moments, prior, instead)

    def step(self, model: Model, state: Nodes, datum: Datum) -> Step:
        measure = Measurement(model, datum.u, state.points.shape[1:])

        def make(x: Array) -> Any:
            return transition_of(model, x, datum.u)

        moves = jax.vmap(lambda x: Moments.of(make(x)))(state.points)
        rule = self._rule(measure, datum)
        roots = self._roots(measure, datum, rule, moves.pooled(jnp.exp(state.log_weights)))

        def plain_prior(points: Array) -> Float[Array, " n"]:
            return mixed(log_kernel(model, state.points, points, datum.u) + state.log_weights[:, None])

        def widened_prior(points: Array) -> Float[Array, " n"]:
            return mixed(bridged_kernel(model, state, points, datum.u) + state.log_weights[:, None])

        def plain() -> Step:
            points = roots.points.reshape(state.points.shape)
            log_weights, increment, _ = normalise(_log_volumes(rule, roots) + plain_prior(points))
            warning = doubts.after_update(log_weights, rule, roots, jnp.array(True))
            return Step(Nodes(log_weights, points, jnp.array(False)), increment, warning)

        def bridge() -> Step:
            moments = jax.vmap(lambda x: Moments.of(make(x)))(state.points).pooled(jnp.exp(state.log_weights))
            example = make(state.points[0])
            if not self.monte_carlo:
                return self._bridge(measure, datum, rule, roots, widened_prior, moments, example, None)
            moved, scores = operations.draw_each(make, state.points, datum.key, smooth=True)  # type: ignore[arg-type]
            instead = moved.reshape(len(moved), -1), state.log_weights + scores
            return self._bridge(measure, datum, rule, roots, plain_prior, moments, example, instead)

        if self.monte_carlo:
            return _recomputed(bridge)()
        gap = in_any_run(state.bridged | ~jnp.all(datum.observed))
        step = lax.cond(gap, _recomputed(bridge), _recomputed(plain))
        coarse = doubts.unresolved(state.log_weights, moves, len(rule.errors))
        coarse &= (step.warning == 0) & (~state.bridged | (rule.errors.shape[1] > 1))
        return step._replace(warning=flag(coarse, Code.ERROR_GRID_COARSE, step.warning))

    def _count(self, size: int) -> int:
        return self.num_points or (_DEFAULT_DRAWS if self.monte_carlo else _DEFAULT_POINTS[size])

    def _rule(self, measure: Measurement, datum: Datum) -> Rule:
        law, size = measure.law(), math.prod(measure.state_shape)
        if (own := own_grid(law)) is not None:
            if self.span is not None or (self.num_points or 0) ** size not in (0, len(own.errors)):
                raise ValueError(
                    "The error law has a grid of its own. Set num_points and span there, and use ErrorGrid()."
                )
            return own
        if support.is_discrete(law):
            raise ValueError(f"ErrorGrid needs errors with a density, not {type(law).__name__}.")
        if self.monte_carlo:
            assert datum.key is not None
            return draws(law, self._count(size), datum.key)
        return even_grid(law, self._count(size), self.span)

    def _roots(self, measure: Measurement, datum: Datum, rule: Rule, moments: Moments) -> Roots:
        most = self.num_roots or 2
        return find_roots(measure, datum.y.ravel(), rule.errors, moments.centre, moments.spread, most)

    def _bridge(
        self,
        measure: Measurement,
        datum: Datum,
        rule: Rule,
        roots: Roots,
        log_prior: Callable[[Array], Float[Array, " n"]],
        moments: Moments,
        example: Any,
        draws: tuple[Array, Array] | None,
    ) -> Step:
        """The update on the roots, or if anything is missing on `draws` or a grid of the predicted state."""
        count, size = roots.log_stretch.size, rule.errors.shape[1]
        rooted, seen = jnp.all(datum.observed), jnp.any(datum.observed)
        if draws is not None:
            others, log_others = draws
        elif size == 1:
            others, log_others = state_grid(moments, count, example)
        else:
            side = round(len(rule.errors) ** (1 / size))
            others, log_others = _padded(*state_grid(moments.given(measure, datum), side, example), count)
        points = jnp.where(rooted, roots.points.reshape(count, size), others).reshape(
            -1, *measure.state_shape
        )
        predicted = log_prior(points)
        log_others = log_others if draws is not None else log_others + predicted
        if size > 1:
            log_others += datum.log_densities(measure.model, in_support(points, predicted))
        log_weights, total, largest = normalise(
            jnp.where(rooted, _log_volumes(rule, roots) + predicted, log_others)
        )

        warning = doubts.after_update(log_weights, rule, roots, rooted)
        if self.monte_carlo:
            warning = jnp.where(warning == 0, degeneracy(largest, count), warning)
        elif rule.rim is None:
            warning = flag(seen & ~rooted, Code.PARTLY_MISSING, warning)
        state = Nodes(log_weights, jnp.where(rooted, points, in_support(points, log_weights)), ~rooted)
        return Step(state, total if self.monte_carlo else jnp.where(seen, total, 0.0), warning)


def _recomputed(update: Callable[[], Step]) -> Callable[[], Step]:
    """The same update, whose gradient stores no table of transition densities."""
    return jax.checkpoint(
        update, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT)
    )


def _log_volumes(rule: Rule, roots: Roots) -> Float[Array, " kn"]:
    """The factors M of Ng's equation 3.24."""
    return (rule.log_masses[None] + roots.log_stretch).ravel()


def _padded(points: Float[Array, "m d"], log_weights: Array, count: int) -> tuple[Array, Array]:
    """The nodes repeated up to `count`, the repeats with no weight."""
    log_weights = jnp.broadcast_to(log_weights, len(points))
    padding = jnp.full(count - len(points), -jnp.inf)
    return jnp.tile(points, (count // len(points), 1)), jnp.concatenate([log_weights, padding])
