"""Particles that carry sufficient statistics, and the operations of which each conjugate learner is made."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.parameters import substitute
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, Diffuse
from jaxfilter.filters.particle.lineage import Lineage
from jaxfilter.learning.interface import Task
from jaxfilter.learning.regression import Regression, Values
from jaxfilter.learning.statistics import Scalar, Statistics
from jaxfilter.models.equations import Equation, EquationModel
from jaxfilter.numerics import noise
from jaxfilter.numerics.gamma import fast_log


class Particle(NamedTuple):
    """One particle, or all of them stacked. The two equations go by their errors, "noise" and "shock"."""

    params: Values
    x: Scalar
    first: Scalar | None
    """The first state, if its distribution depends on what is learnt."""
    statistics: dict[str, Statistics]


class Cloud(NamedTuple):
    """The state of a conjugate learner. Its particles have equal weights."""

    particles: Particle
    counts: dict[str, Scalar]
    """The number of observations in each equation's statistics."""
    started: Bool[Array, ""]
    """Whether the state has a proper distribution."""
    ess: Scalar
    record: Lineage | None = None

    @property
    def params(self) -> Values:
        return self.particles.params

    @property
    def log_weights(self) -> Float[Array, " n"]:
        return jnp.full(self.particles.x.shape, -math.log(self.particles.x.shape[-1]))


class Moments(NamedTuple):
    """Given the mixing variances, x is N(mean, variance) and y is N(offset + slope x, noise)."""

    mean: Scalar
    variance: Scalar
    offset: Scalar
    slope: Scalar
    noise: Scalar


def normal_log_density(error: Array, variance: Array) -> Array:
    """The log density of a centred normal."""
    return -(error**2 / variance + fast_log(variance)) / 2 - HALF_LOG_TWO_PI


def equations(model: Any, before: Scalar, x: Scalar, u: Any) -> dict[str, Equation]:
    """The model's equations while the state goes from `before` to `x`."""
    both = {"noise": model._observation_equation(x, u), "shock": model._state_equation(before, u)}
    return {name: equation for name, equation in both.items() if equation is not None}


def stored(make: Callable[[], PyTree]) -> PyTree:
    """`make()`, computed once and written to memory.

    XLA's CPU compiler repeats cheap-looking work, such as a random generator, in every loop that uses it, and
    does so across optimisation barriers. But it fuses nothing across a conditional that it cannot decide.
    """
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, make, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(make)))


def _rows(
    key: PRNGKeyArray, normals: int, uniforms: int, count: int
) -> tuple[Iterator[Array], Iterator[Array]]:
    """So many rows of normal and of uniform noise, from one run of the generator."""
    levels = stored(lambda: noise.uniform(key, ((normals + uniforms) * count,)))
    scores = stored(lambda: noise.normal_quantile(levels[: normals * count]))
    return iter(scores.reshape(normals, count)), iter(levels.reshape(-1, count)[normals:])


class Stage:
    """One time of a conjugate learner: the model, the observation, and whether it is the `first`."""

    def __init__(self, model: Any, task: Task, datum: Datum, count: int, first: bool) -> None:
        assert isinstance(model, EquationModel)
        self.model, self.task, self.datum, self.count, self.first = model, task, datum, count, first
        found = equations(model, jnp.zeros(()), jnp.zeros(()), datum.u)
        self.laws: dict[str, Any] = {name: equation.law for name, equation in found.items()}
        regressions = {name: Regression(equation, task.priors) for name, equation in found.items()}
        self.regressions = {name: regression for name, regression in regressions.items() if regression.learns}
        self.latent, self.flat = "shock" in found, isinstance(model.initial(), Diffuse)
        assert datum.key is not None
        self._keys = jax.random.split(datum.key, 14)
        moves = [] if first else self.regressions.values()
        rows = 1 + self.flat + sum(r.size + 1 for r in moves), sum(r.num_uniforms for r in moves)
        self.normals, self.uniforms = _rows(self.key(3), *rows, count)

    def key(self, number: int, name: str = "noise") -> PRNGKeyArray:
        """The key for one purpose and one equation."""
        return self._keys[2 * number + (name == "shock")]

    def at(self, params: Values) -> Any:
        """The model at one particle's values."""
        return substitute(self.model, params)

    def prior_cloud(self) -> tuple[Cloud, Bool[Array, ""]]:
        """The particles before any observation, and whether all could be drawn."""
        params, made = self.task.priors.draw(self.model, self.key(0), self.count)
        empty = {n: Statistics.empty(r.size, r.drift is not None) for n, r in self.regressions.items()}
        stationary = "shock" in self.regressions and getattr(self.model, "start", None) is None
        rest = (jnp.zeros(()), jnp.zeros(()) if stationary else None, empty)
        particles = Particle(params, *jax.tree.map(lambda zero: jnp.zeros(self.count), rest))
        counts = {name: jnp.zeros(()) for name in self.regressions}
        return Cloud(particles, counts, jnp.array(False), jnp.zeros(())), jnp.all(made)

    def draw_variances(self) -> dict[str, Float[Array, " n"]]:
        """This time's mixing variances from their prior, for the errors that have one."""
        laws = self.model.mixing(self.datum.u)
        return stored(
            lambda: {name: law.sample(self.count, seed=self.key(1, name)) for name, law in laws.items()}
        )

    def moments(self, particle: Particle, variances: dict[str, Scalar]) -> Moments:
        """The conditionally Gaussian form of this time, for one particle."""
        model, u = self.at(particle.params), self.datum.u
        state = model.transition_given(particle.x, variances, u)
        if self.first and not self.flat:
            state = model.initial()
        law = model.observation_given(jnp.zeros(()), variances, u)
        return Moments(state.loc, state.variance(), law.loc, self.slope(model), law.variance())

    def slope(self, model: Any) -> Scalar:
        """The coefficient of the state in the observation."""
        return jax.grad(lambda x: model._observation_equation(x, self.datum.u).location(model))(0.0)

    def _residuals(self, particle: Particle, x: Scalar) -> dict[str, tuple[Equation, Scalar]]:
        model, targets = self.at(particle.params), {"noise": self.datum.y, "shock": x}
        found = equations(model, particle.x, x, self.datum.u)
        return {
            name: (equation, targets[name] - equation.location(model)) for name, equation in found.items()
        }

    def redraw(self, particles: Particle, x: Array, variances: dict[str, Array]) -> dict[str, Array]:
        """New mixing variances, given the errors that the new states `x` imply."""

        def errors(particle: Particle, x: Scalar) -> dict[str, Scalar]:
            values = self.at(particle.params).params
            return {
                n: residual / values[e.scale] for n, (e, residual) in self._residuals(particle, x).items()
            }

        found = jax.vmap(errors)(particles, x)
        return {n: self.laws[n].redraw(self.key(2, n), found[n], old) for n, old in variances.items()}

    def absorb(self, cloud: Cloud, x: Array, variances: dict[str, Array], ess: Scalar) -> Cloud:
        """Add the new states and the observation to the statistics, and draw the parameters anew."""
        adds = {"noise": self.datum.observed, "shock": cloud.started}
        counts = {name: count + adds[name] for name, count in cloud.counts.items()}
        started = cloud.started | self.datum.observed if self.flat else jnp.array(True)

        def update(
            particle: Particle, x: Scalar, variances: dict[str, Scalar], draws: dict[str, Any]
        ) -> Particle:
            first = x if self.first and particle.first is not None else particle.first
            values = {name: jnp.asarray(value) for name, value in self.at(particle.params).params.items()}
            statistics, residuals = {}, self._residuals(particle, x)
            for name, regression in self.regressions.items():
                (equation, residual), variance = residuals[name], variances.get(name, jnp.ones(()))
                regressors = regression.flatten(equation.regressors)
                sums = particle.statistics[name].add(regressors, residual, variance, adds[name])
                if name in draws:
                    other = self._start_factor(name, first, started)
                    values, sums = regression.move(values, sums, counts[name], draws[name], other)
                statistics[name] = sums
            return Particle({name: values[name] for name in particle.params}, x, first, statistics)

        # The first time makes no move, which halves the compilation.
        moves = {} if self.first else self.regressions
        draws = {name: regression.draws(self.normals, self.uniforms) for name, regression in moves.items()}
        return Cloud(jax.vmap(update)(cloud.particles, x, variances, draws), counts, started, ess)

    def _start_factor(self, name: str, first: Scalar | None, started: Array) -> Callable[[Values], Scalar]:
        """The log of the factor by which the first state depends on an equation's parameters."""

        def factor(values: Values) -> Scalar:
            model = self.at(values)
            if name == "shock" and first is not None:
                law = model.initial()
                return normal_log_density(first - law.loc, law.variance())
            if name == "noise" and self.flat:
                # Given the first observation, a flat state has that observation's density times the slope.
                return jnp.where(started, fast_log(jnp.abs(self.slope(model))), 0.0)
            return jnp.zeros(())

        return factor
