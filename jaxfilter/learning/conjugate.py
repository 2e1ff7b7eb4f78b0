"""Learners whose particles carry sufficient statistics (Johannes, Polson and Yae 2009, section 3)."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.status import flag
from jaxfilter.engine.watching import doubting, with_fresh
from jaxfilter.filters.particle.lineage import descended, founded
from jaxfilter.filters.particle.weights import degeneracy
from jaxfilter.inference.priors import RelativeNormal
from jaxfilter.learning.adaptation import adapt_variances
from jaxfilter.learning.cloud import Cloud, Moments, Particle, Stage, equations, normal_log_density, stored
from jaxfilter.learning.interface import Learner, Pooled, Task
from jaxfilter.models.equations import EquationModel
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling import discrete


class Selection(NamedTuple):
    """The outcome of resampling."""

    ancestors: Int[Array, " n"]
    log_mean: Float[Array, ""]
    ess: Float[Array, ""]
    warning: Int[Array, ""]

    def of(self, tree: PyTree) -> PyTree:
        """The survivors' rows."""
        return jax.tree.map(lambda rows: take(rows, self.ancestors), tree)


def select(key: PRNGKeyArray, log_weights: Float[Array, " n"], informative: Bool[Array, ""]) -> Selection:
    """Resample by the weights, or keep every particle if the observation is not `informative`."""
    count = len(log_weights)
    # A vague prior can overflow in a few particles.
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    log_weights, total, largest = normalise(jnp.where(informative, log_weights, 0.0))
    weights = stored(lambda: jnp.exp(log_weights))
    log_mean = jnp.where(informative, total - math.log(count), 0.0)
    return Selection(
        discrete.systematic(key, weights), log_mean, 1 / jnp.sum(weights**2), degeneracy(largest, count)
    )


class Conjugate(Learner):
    """A learner for the coefficients and the scales of a linear model whose errors are normal mixtures."""

    refresh: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    def _obstacle(self, model: Model, task: Task, u: PyTree) -> str | None:
        if not isinstance(model, EquationModel):
            return "it has no known sufficient statistics"
        if reason := model._mixing_obstacle():
            return reason
        found = equations(model, jnp.zeros(()), jnp.zeros(()), u).values()
        scales = {
            name: equation.scale for equation in found for name in (*equation.regressors, equation.scale)
        }
        for name, law in task.priors.laws.items():
            if name not in scales:
                return f"{name} has no sufficient statistics (list it in fixed)"
            if isinstance(law, RelativeNormal) and law.to != scales[name]:
                return f"the prior of {name} is relative to {law.to}, not to its own equation's scale"
        return None

    @abc.abstractmethod
    def _propagate(
        self, stage: Stage, particles: Particle, informative: Bool[Array, ""]
    ) -> tuple[Particle, Float[Array, " n"], dict[str, Array], Selection]:
        """Equally weighted particles given the observation, with their new states and mixing variances."""

    def _init(self, model: Model, task: Task, datum: Datum) -> Step:
        stage = Stage(model, task, datum, self.num_particles, first=True)
        cloud, drawn = stage.prior_cloud()
        step = self._advance(stage, cloud)
        return step._replace(warning=flag(~drawn, Code.EMPTY_PRIOR, step.warning))

    def _step(self, model: Model, task: Task, state: Cloud, datum: Datum) -> Step:
        return self._advance(Stage(model, task, datum, self.num_particles, first=False), state)

    def _advance(self, stage: Stage, cloud: Cloud) -> Step:
        datum = stage.datum
        informative = datum.observed & cloud.started if stage.flat else datum.observed
        particles, x, variances, selection = self._propagate(stage, cloud.particles, informative)
        if stage.flat:
            moments = jax.vmap(stage.moments)(particles, variances)
            error = jnp.sqrt(moments.noise) * next(stage.normals)
            x = jnp.where(cloud.started, x, (datum.y - moments.offset - error) / moments.slope)
            x = jnp.where(cloud.started | datum.observed, x, 0.0)
        if self.refresh:
            variances = stage.redraw(particles, x, variances)
        after = stage.absorb(cloud._replace(particles=particles), x, variances, selection.ess)
        lineage, code = cloud.record or founded(self.num_particles), jnp.int32(0)
        if not stage.first:
            lineage, code = descended(lineage, selection.ancestors, None, [x, *after.params.values()])
        return doubting(
            Step(after, selection.log_mean, selection.warning), after._replace(record=lineage), code
        )

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return with_fresh(arrays, founded(self.num_particles))

    def _belief(self, state: Cloud) -> Particles:
        plain = Particles(state.log_weights, state.particles.x)
        return Pooled(
            plain.log_weights, plain.points, plain.mean(), jnp.where(state.started, plain.variance(), jnp.inf)
        )

    def _joint(self, state: Cloud) -> Array:
        return state.particles.x


class ParticleLearning(Conjugate):
    """Resample by the predictive density of the observation, then draw the state and the parameters.

    It follows Carvalho, Johannes, Lopes and Polson (2010). Each step costs the same, however many came
    before. It learns the coefficients and the scales of `ScalarLinear`, `QuantileAutoregression` and
    `LatentMeanRate`, under any priors.

    Args:
        num_particles: The number of particles.
        refresh: Whether to redraw the mixing variances after resampling, which tells copies apart.
        adapt: Whether to draw some mixing variances given the observation. That is slower, but survives
            outliers for which the prior gives no variance large enough.

    Example:
        >>> import jax, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model, y = jf.models.ScalarLinear(None, 0.5, 0.5, 0.2), [2.0, 1.7, 1.2, 1.1]
        >>> settings = dict(priors={"phi": dist.Normal(0.5, 0.2)}, fixed=["state_scale", "noise_scale"])
        >>> result = jf.learn(model, y, jf.learners.ParticleLearning(), key=jax.random.key(0), **settings)
        >>> print(f"{result.params['phi'].mean[-1]:.1f}")
        0.8
    """

    adapt: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    def _propagate(
        self, stage: Stage, particles: Particle, informative: Bool[Array, ""]
    ) -> tuple[Particle, Float[Array, " n"], dict[str, Array], Selection]:
        datum, variances = stage.datum, stage.draw_variances()
        z = next(stage.normals)
        if not stage.latent and stage.laws["noise"].exact_redraw:
            # With no state in the way, the mixing variance is integrated out, and no outlier is beyond it.
            densities = jax.vmap(lambda p: datum.log_density(stage.at(p.params), p.x))(particles)
            selection = select(stage.key(5), densities, informative)
            particles = selection.of(particles)
            return (
                particles,
                z,
                variances if self.refresh else stage.redraw(particles, z, variances),
                selection,
            )

        def predict(m: Moments) -> tuple[Array, Array]:
            return datum.y - m.offset - m.slope * m.mean, m.slope**2 * m.variance + m.noise

        corrections = jnp.zeros(self.num_particles)
        if self.adapt:
            variances, corrections = stored(lambda: adapt_variances(stage, particles, variances, informative))
        densities = normal_log_density(*predict(jax.vmap(stage.moments)(particles, variances)))
        selection = select(stage.key(5), densities + corrections, informative)
        particles, variances = selection.of((particles, variances))
        m = jax.vmap(stage.moments)(particles, variances)
        error, spread = predict(m)
        mean = m.mean + jnp.where(informative, m.slope * m.variance * error / spread, 0.0)
        variance = m.variance * jnp.where(informative, m.noise / spread, 1.0)
        return particles, mean + jnp.sqrt(variance) * z, variances, selection


class Storvik(Conjugate):
    """Move the state blindly, then resample and draw the parameters (Storvik 2002).

    It serves the models that `ParticleLearning` does, with less even weights.

    Args:
        num_particles: The number of particles.
        look_ahead: Whether first to resample by a rough density of the observation, as `Auxiliary` does.
            The effective sample size is then that of the second weights.
        refresh: Whether to redraw the mixing variances after resampling.

    Example:
        >>> import jax, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model, y = jf.models.ScalarLinear(None, 0.5, 0.5, 0.2), [2.0, 1.7, 1.2, 1.1]
        >>> settings = dict(priors={"phi": dist.Normal(0.5, 0.2)}, fixed=["state_scale", "noise_scale"])
        >>> result = jf.learn(model, y, jf.learners.Storvik(), key=jax.random.key(0), **settings)
        >>> print(f"{result.params['phi'].mean[-1]:.1f}")
        0.8
    """

    look_ahead: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    def _propagate(
        self, stage: Stage, particles: Particle, informative: Bool[Array, ""]
    ) -> tuple[Particle, Float[Array, " n"], dict[str, Array], Selection]:
        guesses, early = jnp.zeros(self.num_particles), None
        if self.look_ahead:
            guesses = jax.vmap(lambda particle: _guess(stage, particle))(particles)
            early = select(stage.key(6), guesses, informative)
            particles, guesses = early.of((particles, guesses))
        variances = stage.draw_variances()
        m = jax.vmap(stage.moments)(particles, variances)
        x = m.mean + jnp.sqrt(m.variance) * next(stage.normals)
        densities = normal_log_density(stage.datum.y - m.offset - m.slope * x, m.noise)
        selection = select(stage.key(5), densities - guesses, informative)
        particles, x, variances = selection.of((particles, x, variances))
        if early is not None:
            warning = jnp.maximum(early.warning, selection.warning)
            log_mean = early.log_mean + selection.log_mean
            selection = Selection(selection.of(early.ancestors), log_mean, selection.ess, warning)
        return particles, x, variances, selection


def _guess(stage: Stage, particle: Particle) -> Float[Array, ""]:
    """The noise's log density about the expected state, widened by the shock's spread."""
    model, u = stage.at(particle.params), stage.datum.u
    mean, spread = jnp.zeros(()), jnp.zeros(())
    if stage.first and not stage.flat:
        mean, spread = operations.centre_and_spread(model.initial())
    elif (state := model._state_equation(particle.x, u)) is not None:
        centre, spread = (getattr(model, state.scale) * part for part in state.law.centre_and_spread())
        mean = state.location(model) + centre
    equation = model._observation_equation(mean, u)
    (centre, own), scale = equation.law.centre_and_spread(), getattr(model, equation.scale)
    wider = jnp.hypot(scale, stage.slope(model) * spread / own)
    law = equation.law.distribution(equation.location(model) + (scale - wider) * centre, wider)
    return operations.log_density(operations.canonical(law), stage.datum.y)
