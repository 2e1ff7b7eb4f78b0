"""The whisker particle filter (McCulloch 2021, sections 5 and 6)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.distributions.operations import has_inverse, invert
from jaxfilter.engine.filter import Step
from jaxfilter.engine.needs import Need
from jaxfilter.engine.watching import doubting, with_fresh
from jaxfilter.filters.additive import ADDITIVE_SCALARS, Line, tangent_line
from jaxfilter.filters.particle.base import ParticleFilter
from jaxfilter.filters.particle.edges import Edges, marked, unmarked
from jaxfilter.filters.particle.leaps import leap_count, with_leaps
from jaxfilter.filters.particle.weights import weigh
from jaxfilter.numerics.resampling import whiskers
from jaxfilter.numerics.resampling.pairing import paired
from jaxfilter.support.checks import require_choice, require_count

# An observation that hardly depends on the state would put it arbitrarily far away.
_FLATTEST = 1e-3


class WhiskerState(NamedTuple):
    """The particles, and the place and the signed width of the likelihood that last weighed them."""

    particles: Particles
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    record: Edges | None = None


class Whisker(ParticleFilter):
    """The particle filter for sudden shifts of a scalar state, in a model with additive noise.

    It follows McCulloch (2021, sections 5 and 6). It resamples by rank, extends the particles' distribution
    with tails in the shape of the last likelihood, and spends some particles of tiny weight where the next
    observation points, even beyond the range of the others. A non-linear model is linearised only to decide
    where they go. Under heavy tails its gradient is noisy: with 1,024 particles a fit can find the estimate
    but not its standard errors, and says so.

    Args:
        num_particles: The number of particles.
        share: The share of them that are whiskers.
        resampling: "averaged" is smooth in the parameters, for `fit`. "interleaved" is the paper's scheme,
            whose likelihood has small jumps. "adaptive" is the paper's Adaptive filter, which favours the
            particles near the next observation but has no whiskers.
        propagation: "lattice", "stratified" (the paper's) or "independent", as in `Continuous`.
        leaps: Whether "averaged" spends 24 particles, if it has 128 or more, on the long jumps that end near
            the observation. Without them a shift is followed, but its likelihood is off by whole log points.
            So it may be under Gaussian steps or the paper's schemes, and the filter then warns.

    Example:
        >>> import jax, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model = jf.models.GeneralLocalLevel(dist.Normal(0, 1), dist.Cauchy(0, 0.1))
        >>> result = jf.filter(model, [0.9, 1.2, 50.0], jf.filters.Whisker(), key=jax.random.key(0))
        >>> print(result.mean[-1].round())  # it follows the shift at once
        50.0
    """

    needs: ClassVar = (Need.SMOOTH_DRAWS, ADDITIVE_SCALARS, Need.TRANSITION_DENSITY)
    _forward_parameters: ClassVar[int] = 2

    share: float = eqx.field(default=0.25, static=True, kw_only=True, converter=float)
    resampling: str = eqx.field(default="averaged", static=True, kw_only=True)
    propagation: str = eqx.field(default="lattice", static=True, kw_only=True)
    leaps: bool = eqx.field(default=True, static=True, kw_only=True, converter=bool)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles, 4)
        require_choice("resampling", self.resampling, ("averaged", "interleaved", "adaptive"))
        require_choice("propagation", self.propagation, ("lattice", "stratified", "independent"))
        if not 0 <= self.share < 1:
            raise ValueError(f"share must be at least 0 and below 1, not {self.share}.")

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.resampling == "averaged"

    def recommended(self, structure: Structure) -> bool:
        # Whiskers earn their cost only where the state can jump.
        return not structure.transition.gaussian

    def belief(self, state: WhiskerState) -> Particles:
        return state.particles

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        count = self.num_particles
        likelihood = _likelihood(model, datum, *operations.centre_and_spread(prior))
        parents = jnp.zeros(count), jnp.full(count, -math.log(count))
        return self._move(model, lambda _: prior, parents, datum, likelihood, None)

    def step(self, model: Model, state: WhiskerState, datum: Datum) -> Step:
        def moving(x: Array) -> Any:
            return transition_of(model, x, datum.u)

        def expected(x: Array) -> Float[Array, ""]:
            return jnp.sum(operations.centre_and_spread(moving(x))[0])

        particles, here = state.particles, state.particles.mean()
        ahead, spread = operations.centre_and_spread(moving(here))
        likelihood = _likelihood(model, datum, ahead, spread + jnp.abs(state.scale) * _FLATTEST)

        # The bridge is the likelihood, widened by the shock and carried back through the transition.
        slope = Line(jax.grad(expected)(here).reshape(()), *likelihood[1:]).steeper_than(_FLATTEST).slope
        centre = here.reshape(()) + (likelihood.shift - ahead.reshape(())) / slope
        scale = likelihood.scale * jnp.sqrt(1 + (spread.reshape(()) / likelihood.scale) ** 2) / slope

        points = particles.points.ravel()
        if self.resampling == "adaptive":
            promise = jnp.where(
                jnp.all(datum.observed), likelihood.shock.log_density((points - centre) / scale), 0
            )
            points, log_masses = whiskers.adaptive(points, particles.log_weights, promise)
        else:
            curve = whiskers.Curve.of(likelihood.shock.log_density)
            tails = curve._replace(centre=state.centre, scale=state.scale)
            cloud = points, particles.weights, tails, curve._replace(centre=centre, scale=scale), self.share
            spare = leap_count(moving(here), len(points)) * self.leaps
            points, log_masses = (
                whiskers.averaged(*cloud, spare) if self.smooth else whiskers.interleaved(*cloud)
            )
        parents = points.reshape(-1, *particles.points.shape[1:]), log_masses
        return self._move(model, moving, parents, datum, likelihood, state.record)

    def _as_released(self) -> "Whisker":
        return dataclasses.replace(self, leaps=False)

    def _watched(self, first: Step) -> Step:
        return first._replace(state=first.state._replace(record=unmarked()))

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return with_fresh(arrays, unmarked())

    def _move(
        self,
        model: Model,
        make: Callable[[Array], Any],
        parents: tuple[Array, Float[Array, " n"]],
        datum: Datum,
        likelihood: Line,
        edges: Edges | None,
    ) -> Step:
        assert datum.key is not None
        points, log_masses = parents
        if plain := self.propagation == "independent" or not has_inverse(make(points[0])):
            moved, _ = operations.draw_each(make, points, datum.key, smooth=self.smooth)
        else:
            points, levels, log_masses = paired(points, log_masses, datum.key, self.propagation, self.smooth)
            moved = jax.vmap(lambda x, p: invert(make(x), p))(points, levels)
        if len(points) < self.num_particles:
            moves, observed = (points, moved, log_masses), jnp.all(datum.observed)
            points, moved, log_masses = with_leaps(make, parents, moves, likelihood, observed, datum.key)
        step, code = weigh(moved, log_masses + datum.log_densities(model, moved)), jnp.int32(0)
        if edges is not None:
            # A whisker where no particle was finds a shift, but its mass is a guess.
            lattice = self.propagation == "lattice" and not plain
            edges, code = marked(edges, points, step.state, lattice=lattice, invented=True)
        return doubting(step, WhiskerState(step.state, likelihood.shift, likelihood.scale, edges), code)


def _likelihood(model: Model, datum: Datum, near: Array, spread: Array) -> Line:
    """The state as `shift + scale * shock`, given this observation alone; about `near` if it is missing."""
    line = tangent_line(lambda x: observation_of(model, x, datum.u), near, movable=True)
    near = near.reshape(())
    surprise = datum.y.reshape(()) - (line.slope * near + line.shift)
    widest = jnp.abs(line.scale) / _FLATTEST + spread.reshape(()) / _FLATTEST**2
    slope = line.steeper_than(jnp.abs(line.scale) / widest).slope
    centre = near + jnp.where(jnp.all(datum.observed), surprise / slope, 0.0)
    return Line(jnp.zeros(()), centre, -line.scale / slope, line.shock)
