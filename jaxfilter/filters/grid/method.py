"""The grid filter for a scalar state (Kitagawa 1987; Ng 2012, section 2.4.4)."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.core.structure import Structure, example_state, ignores_time
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.normal_mixtures import is_linear_mixture
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.filters.grid.chain import MOST_AT_ONCE, Chain, all_steps, one_step
from jaxfilter.filters.grid.lattice import finer, lay_out
from jaxfilter.filters.grid.moving import first_step, later_step
from jaxfilter.filters.grid.smoother import GRID_SMOOTHER
from jaxfilter.filters.grid.state import GridState
from jaxfilter.filters.particle.backward_simulation import BACKWARD_SIMULATION
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count

_MAX_POINTS, _MAX_WIDTH, _WIDTH = 8192, 40.0, 8.0
# A grid that mends itself stops at so many nodes: for a narrow transition, which degrades gently, for each
# default width; and in all.
_MAX_REFINED_POINTS, _MAX_AUTOMATIC_POINTS = 512, 2048
# A predicted grid is finer than a filter's, because the observation may be much sharper than the prediction.
_PREDICTED_POINTS = 512
# The fixed grids that a default tries before the moving one. The first serves an autocorrelation of 0.989.
_FIXED_POINTS, _FIXED_WIDTH, _MOST_FIXED_POINTS = 80, 6.5, 192


class PredictsOnGrid(Filter):
    """A filter whose beliefs may be a `GridBelief`, which is then predicted on an even grid too."""

    def predicted_belief(self, model: Model, belief: Belief, u: PyTree) -> Belief | None:
        # One period on, a normal about each node is exact.
        normal = isinstance(transition_of(model, belief.mean(), u), Gaussian)
        return None if normal else self._repeated_prediction(model, belief, u)

    def _repeated_prediction(self, model: Model, belief: Belief, u: PyTree) -> Belief | None:
        if type(belief) is not GridBelief or is_linear_mixture(
            lambda x: transition_of(model, x, u), belief.points[0]
        ):
            return None
        shape = operations.value_shape(observation_of(model, belief.points[0], u))
        nothing = Datum(jnp.ones(shape), jnp.zeros(shape, bool), u, None)
        return Grid(max(_PREDICTED_POINTS, len(belief.points))).step(model, belief, nothing).state


class Grid(PredictsOnGrid):
    """Numerical integration over a scalar state: deterministic, and exact to many digits for smooth models.

    At each time it lays an even grid over the filtered density (Kitagawa 1987), however narrow or far away.
    For smooth densities the error falls faster than any power of `num_points`; a kink or a jump makes it fall
    as a low power. Cells end at a threshold in the state and at the ends of the supports, which leaves an
    error of third order in the spacing, and in the score of second: a few percent by default. A jump inside a
    loop or an `argmax` leaves one of first order. Power tails are cut off, which can cost about 1e-5 an
    observation. The moving grid warns when:

    - more than 1e-5 of the probability is on an end node;
    - later data favour the paths through the end nodes, or a mode that has left the grid, until those have
      1e-4 of it. Modes leave when 12 to 32 log points behind (96 at a width of 16, and 480 at 32), and the
      four heaviest are followed as normal curves;
    - the transition is narrower than the spacing. It is then widened, keeping its mean and variance;
    - the density has sharp modes far apart, or is narrower than about 1e-8 of the prediction.

    The fixed grid is in logarithms if the state is positive. Its transition matrix is built once, with rows
    that sum to one, so a narrow shock creates no probability. If the transition reads the inputs, it covers
    the first state's distribution alone and each step builds a matrix. Beliefs are interpolated to three
    times as many nodes. With no warning, a smooth model's log-likelihood is within about 1e-5. It warns when:

    - the spacing exceeds 1.1 deviations of the shock, or the odd and the even nodes disagree by 2e-4;
    - paths through or past an end node have 3e-6 of the probability, even in hindsight;
    - the state has another attractor outside the grid, or a density jumps.

    As the default it tries 80 fixed nodes at a width of 6.5, which serve an autocorrelation up to 0.989, then
    192, then the moving grid. After that it doubles `width` up to 40, or `num_points` up to 512 (2,048 for
    sharp modes, or else `ErrorGrid`), as the warning asks. A fit is judged at its estimate, and moves on at
    once only if the fixed grid does not suit its start. Under `jit` or `vmap`, `log_likelihood` compiles both
    grids and runs the moving one if any member needs it; name one to compile less. Other traced calls,
    `online` and `SMC2` take the moving grid.

    Args:
        num_points: The number of nodes. A step costs its square.
        width: The grid ends where the density has fallen as far as a normal does this many deviations out.
        moving: With False one grid, over the first state's and the stationary distribution, serves all
            times. That is far quicker, above all if the transition does not change with time, but does not
            suit a state that wanders or is observed sharply, and then warns.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.StochasticVolatility(0.9, 0.3, 1.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y, jf.filters.Grid()):.2f}")
        -7.55
    """

    _bounds_error: ClassVar[bool] = True
    needs: ClassVar = (Need.SCALAR_STATE, Need.CONTINUOUS_STATE, Need.TRANSITION_DENSITY)
    smoothers: ClassVar = (GRID_SMOOTHER, BACKWARD_SIMULATION)

    num_points: int = count_field(128)
    width: float = eqx.field(default=_WIDTH, static=True, kw_only=True, converter=float)
    moving: bool = eqx.field(default=True, static=True, kw_only=True, converter=bool)

    def __check_init__(self) -> None:
        require_count("num_points", self.num_points, 4, _MAX_POINTS)
        if not 1 <= self.width <= _MAX_WIDTH:
            raise ValueError(f"width must be between 1 and 40 deviations, not {self.width}.")

    @property
    def _places_jumps(self) -> bool:  # type: ignore[override]
        return self.moving

    @property
    def _provisional(self) -> bool:
        return not self.moving

    def obstacle(self, structure: Structure) -> str | None:
        if structure.diffuse and not self.moving:
            return "a grid that stays in place cannot cover a flat prior (leave out moving=False)"
        return super().obstacle(structure)

    def _shortcut(self, structure: Structure, totals: bool) -> Filter | None:
        return self._shortcut_for_many(structure) if structure._steady else None

    def _shortcut_for_many(self, structure: Structure) -> Filter | None:
        law = structure.transition._traits
        positive = law.non_negative and structure.initial._traits.non_negative
        settles = not (structure._walks or structure.diffuse)
        suits = settles and (law.unbounded or positive) and not (law.no_moments or law.circular)
        return Grid(_FIXED_POINTS, width=_FIXED_WIDTH, moving=False) if suits else None

    def refined(self) -> Self | None:
        return self._grown(2) if self.num_points < _MAX_REFINED_POINTS * self.width / _WIDTH else None

    def _successors(self, doubt: int, structure: Structure) -> tuple[Filter | str | None, ...]:
        if not self.moving:
            mild = doubt in (Code.GRID_COARSE, Code.GRID_TAIL) and self.num_points < _MOST_FIXED_POINTS
            # With a matrix for each time, the larger fixed grid would be slower than the moving one.
            return (Grid(_MOST_FIXED_POINTS, moving=False) if mild and structure._steady else None, Grid())
        if doubt in (Code.GRID_EDGE, Code.GRID_TAIL):
            wider = dataclasses.replace(self._grown(2) or self, width=min(2 * self.width, _MAX_WIDTH))
            return (wider,) if self.width < _MAX_WIDTH else ()
        if doubt == Code.GRID_SPIKY:
            finer = self._grown(4) or self._grown(2)
            # The roots of a linear observation are good nodes however sharp it is. But other noise than the
            # normal may have kinks or heavy tails, which suit a finer grid better.
            law = structure.observation
            sharp = law.linear and (law.gaussian or self.num_points >= _MAX_REFINED_POINTS)
            return ("ErrorGrid", finer) if sharp else (finer, "ErrorGrid")
        return super()._successors(doubt, structure)

    def _grown(self, factor: int) -> Self | None:
        if factor * self.num_points > _MAX_AUTOMATIC_POINTS:
            return None
        return dataclasses.replace(self, num_points=factor * self.num_points)

    def belief(self, state: GridBelief) -> GridBelief:
        return GridBelief(state.log_weights, state.points) if self.moving else finer(state)

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return GridState.completed(arrays)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        if not self.moving:
            return one_step(model, self._chain(model, datum.u), prior, datum)
        return first_step(model, prior, datum, self.num_points, self.width)

    def step(self, model: Model, state: GridBelief, datum: Datum) -> Step:
        if not self.moving:
            return one_step(model, self._chain(model, datum.u), state, datum)
        step = later_step(model, GridState.of(state), datum, self.num_points, self.width)
        return step if isinstance(state, GridState) else step._replace(state=self.belief(step.state))

    def _all_steps(self, model: Model, data: Datum) -> Step | None:
        if self.moving or len(data.y) * self.num_points > MOST_AT_ONCE:
            return None
        u = at(data.u, 0)
        if not ignores_time(model, example_state(model), u):
            return None
        return all_steps(model, self._chain(model, u), initial_of(model), data)

    def _chain(self, model: Model, u: PyTree) -> Chain:
        """The transition on the fixed grid. The driver takes out of its loop all that does not read `u`."""
        return Chain.build(model, u, lay_out(model, u, self.num_points, self.width))
