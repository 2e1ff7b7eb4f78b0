"""The particle filter whose likelihood is continuous in the parameters (McCulloch 2021, section 4)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.operations import has_inverse, invert
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.engine.needs import Need
from jaxfilter.filters.particle.adaptation import adaptation_obstacle, draw_exactly
from jaxfilter.filters.particle.base import ParticleFilter, Watched, watching
from jaxfilter.filters.particle.bootstrap import Bootstrap
from jaxfilter.filters.particle.control import blur, control_from, controlled
from jaxfilter.filters.particle.edges import Edges, marked, unmarked
from jaxfilter.filters.particle.weights import weigh
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.resampling import continuous
from jaxfilter.numerics.resampling.pairing import paired
from jaxfilter.numerics.resampling.sliced import sliced, whiten
from jaxfilter.support.checks import require_choice

# Those of the bootstrap filter that takes over a default whose transport is biased.
_UNBIASED_PARTICLES = 16384


class Continuous(ParticleFilter):
    """The particle filter for gradients: with a fixed key its likelihood has no jumps.

    For a scalar state, each step sorts the particles, resamples them by rank (Malik and Pitt 2011), and moves
    them through the transition's quantile function. With the default settings that is a quadrature rule: its
    error falls much faster than 1/√N, with a bias of order (log N)/N² a step. The observation's density must
    be continuous in the state.

    A vector state is resampled by sliced optimal transport, at a cost linear in N. That keeps the mean and
    the covariance, but blurs several modes or a curved ridge, which biases the likelihood. It may also move a
    particle just outside a bounded support, so write such a state in logarithms. It warns if resampling
    changes the third and fourth moments of the first five components, or if an unbiased control with 2N
    particles differs by 0.1 plus three of its deviations. `log_likelihood_error` combines that difference
    with the control's deviation, and overstates the error of a nearly Gaussian state.

    It checks its particles as `Bootstrap` does, except that it copies none. So in place of counting
    ancestors, with a scalar state it halves the draws of the noise to estimate its variance, and warns if the
    last steps' log-likelihood then moves by 0.2 + 20/N. So does `Whisker`.

    Args:
        num_particles: The number of particles.
        resampling: For a scalar state. "averaged" takes the mean of each rank stratum, and spends extra
            particles of small weight on the tails of the state and of the noise. "interpolated" takes equally
            weighted medians from the interpolated distribution function (Malik and Pitt 2011).
        propagation: How ranks are paired with a stratified sample of the noise: by a randomly rotated
            "lattice", or by a random permutation ("stratified"). For a vector state both make Gaussian noise
            exactly white. "independent" draws plain noise, as do the others where the transition requires it.
        adaptation: "full" draws each state given its observation, and needs a Gaussian transition and a
            linear Gaussian observation. "none" draws from the transition. "auto" is "full" for a vector state
            where the model allows.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, y = jf.models.StochasticVolatility(0.9, 0.3, 1.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y, jf.filters.Continuous(), key=jax.random.key(0)):.0f}")
        -8
    """

    needs: ClassVar = (Need.SMOOTH_DRAWS,)

    resampling: str = eqx.field(default="averaged", static=True, kw_only=True)
    propagation: str = eqx.field(default="lattice", static=True, kw_only=True)
    adaptation: str = eqx.field(default="auto", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("resampling", self.resampling, ("averaged", "interpolated"))
        require_choice("propagation", self.propagation, ("lattice", "stratified", "independent"))
        require_choice("adaptation", self.adaptation, ("auto", "none", "full"))

    def obstacle(self, structure: Structure) -> str | None:
        if reason := super().obstacle(structure):
            return reason
        if structure.observation.name == "Uniform":
            return "a uniform observation makes the weights jump, and gives them no gradient"
        if self.resampling == "interpolated" and math.prod(structure.state_shape) > 1:
            return "interpolated resampling needs a scalar state"
        if self.resampling == "interpolated" and self.adaptation == "full":
            return "interpolated resampling would jump with the weights of full adaptation"
        return adaptation_obstacle(self.adaptation, structure)

    def recommended(self, structure: Structure) -> bool:
        # Sliced transport could carry a vector outside a bounded support.
        return math.prod(structure.state_shape) == 1 or structure.transition._traits.unbounded

    def _successors(self, doubt: int, structure: Structure) -> tuple[Filter | str | None, ...]:
        return (Bootstrap(_UNBIASED_PARTICLES),) if doubt == Code.TRANSPORT_BIAS else ()

    def specialise(self, structure: Structure) -> Self:
        adapts = math.prod(structure.state_shape) > 1 and not adaptation_obstacle("full", structure)
        return dataclasses.replace(self, adaptation="full") if self.adaptation == "auto" and adapts else self

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        count, shape = self.num_particles, operations.value_shape(prior)
        if math.prod(shape) > 1:
            return self._move_vectors(
                model, lambda _: prior, jnp.zeros((count, *shape)), jnp.zeros((0, count)), datum
            )
        masses = jnp.full(count, 1 / count)
        return self._move_scalars(model, lambda _: prior, jnp.zeros(count), masses, datum, None)

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        def moving(x: Array) -> Any:
            return transition_of(model, x, datum.u)

        count, record = self.num_particles, state.record if isinstance(state, Watched) else None
        if state.points.size > count:
            points, frame = sliced(state.points, state.weights)
            step = self._move_vectors(model, moving, points, frame.coordinates, datum)
            if record is None:
                return step
            found = step.increment, blur(state, frame.coordinates)
            return watching(step, *controlled(record, model, datum, *found, self.adaptation == "full"))
        if self.resampling == "averaged":
            points = continuous.averaged(state.points.ravel(), state.weights)
            masses = as_float(continuous.tapered_masses(count))
        else:
            points = continuous.interpolated(state.points.ravel(), state.weights)
            masses = jnp.full(count, 1 / count)
        return self._move_scalars(model, moving, points.reshape(state.points.shape), masses, datum, record)

    def _first_record(self, state: Particles) -> Any:
        return control_from(state) if state.points.size > self.num_particles else unmarked()

    def _move_scalars(
        self,
        model: Model,
        make: Callable[[Array], Any],
        points: Array,
        masses: Float[Array, " n"],
        datum: Datum,
        edges: Edges | None,
    ) -> Step:
        assert datum.key is not None
        count, example, log_masses = self.num_particles, make(points[0]), jnp.log(masses)
        if plain := self.propagation == "independent" or not has_inverse(example):
            step = self._move_independently(model, make, points, log_masses, datum)
        else:
            points, levels, log_masses = paired(
                points, log_masses, datum.key, self.propagation, self.resampling == "averaged"
            )
            if isinstance(example, Gaussian):
                z = noise.normal_quantile(levels).reshape(count, *example.loc.shape)
                step = self._move_by(model, make, points, z, log_masses, datum)
            else:
                moved = jax.vmap(lambda x, p: invert(make(x), p))(points, levels)
                step = weigh(moved, log_masses + datum.log_densities(model, moved))
        if edges is None:
            return step
        lattice, tapered = (
            self.propagation == "lattice" and not plain,
            self.resampling == "averaged" and not plain,
        )
        return watching(step, *marked(edges, points, step.state, lattice=lattice, tapered=tapered))

    def _move_vectors(
        self,
        model: Model,
        make: Callable[[Array], Any],
        points: Array,
        white: Float[Array, "k n"],
        datum: Datum,
    ) -> Step:
        """`white` holds the coordinates of the points, with which the noise must be uncorrelated."""
        assert datum.key is not None
        count, size = points.shape
        log_weights = jnp.full(count, -math.log(count))
        if self.propagation == "independent" or count < 8 * size or not isinstance(make(points[0]), Gaussian):
            return self._move_independently(model, make, points, log_weights, datum)
        z = noise.normal(datum.key, (size, count))
        z = whiten(z - (z @ white.T / count) @ white, jnp.exp(log_weights)).coordinates
        return self._move_by(model, make, points, z.T, log_weights, datum)

    def _move_independently(
        self, model: Model, make: Callable[[Array], Any], points: Array, log_weights: Array, datum: Datum
    ) -> Step:
        assert datum.key is not None
        if isinstance(example := make(points[0]), Gaussian):
            z = noise.normal(datum.key, (self.num_particles, *example.loc.shape))
            return self._move_by(model, make, points, z, log_weights, datum)
        moved, _ = operations.draw_each(make, points, datum.key, smooth=True)
        return weigh(moved, log_weights + datum.log_densities(model, moved))

    def _move_by(
        self,
        model: Model,
        make: Callable[[Array], Any],
        points: Array,
        z: Array,
        log_weights: Array,
        datum: Datum,
    ) -> Step:
        """Move through a Gaussian transition by the standard noise `z`."""
        if self.adaptation == "full":
            moved, ratios = jax.vmap(lambda x, z: draw_exactly(model, make(x), datum, z))(points, z)
            return weigh(moved, log_weights + ratios)
        moved = jax.vmap(lambda x, z: make(x).from_standard(z))(points, z)
        return weigh(moved, log_weights + datum.log_densities(model, moved))
