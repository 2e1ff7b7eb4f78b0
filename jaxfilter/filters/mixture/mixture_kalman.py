"""The mixture Kalman filter (Chen and Liu 2000; Shephard 2013, section 4; McCulloch 2021, appendix)."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.conditional_mixture import ConditionalMixture
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian, LatentMarkov
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Smoother, Step, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.engine.status import flag
from jaxfilter.engine.watching import doubting, error_on_record, with_fresh
from jaxfilter.filters.mixture import conditional
from jaxfilter.filters.mixture.latent_chain import move_latent
from jaxfilter.filters.mixture.mixing import beta_resample, draw_mixing
from jaxfilter.filters.mixture.mixture_kalman_smoother import mixture_smoother
from jaxfilter.filters.mixture.states import Population
from jaxfilter.filters.particle.base import MAX_PARTICLES
from jaxfilter.filters.particle.lineage import Lineage, descended, founded
from jaxfilter.filters.particle.weights import degeneracy, require_ess_threshold, resample_if_due
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_choice, require_count


def _not_conditionally_gaussian(structure: Structure) -> str | None:
    if issubclass(structure.model_type, ConditionallyGaussian):
        return structure._mixing_obstacle
    reason = Need.LINEAR_GAUSSIAN.lacking(structure)
    return f"{reason}, and it is not a jf.ConditionallyGaussian or jf.LatentMarkov model" if reason else None


class MixtureKalman(Filter):
    """Many Kalman filters side by side, each with its own draws of a model's latent variables.

    It follows Chen and Liu (2000). It serves a `ConditionallyGaussian` or `LatentMarkov` model, and is exact
    on a linear Gaussian one. The likelihood is unbiased but jumps as the parameters move. Its gradient is a
    consistent estimate of the score. A flat prior is handled exactly.

    Smoothing simulates latent paths backwards, and smooths the linear state exactly along each. A latent
    variable that never moves loses its diversity to resampling, and needs many more particles. So does the
    score of a long series, because it follows each particle's ancestry.

    Args:
        num_particles: The number of Kalman filters.
        sampling: How independent mixing variables are drawn: one from each of many equal strata
            ("stratified"), plainly ("independent"), or from strata that crowd towards large values ("beta").
            The last also resamples at every step, crowding towards large variances (McCulloch 2021).
        jitter: Whether a draw falls anywhere in its stratum. If not it takes the middle, which is faster but
            leaves the likelihood only consistent.
        ess_threshold: Resample when the effective sample size is below this share of the particles.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.ScalarLinear(None, 0.8, 1.0, 0.2, noise=jf.errors.Laplace())
        >>> method, y = jf.filters.MixtureKalman(), [0.3, 1.2, 0.8, 1.9]
        >>> print(f"{jf.log_likelihood(model, y, method, key=jax.random.key(0)):.0f}")
        -6
    """

    random: ClassVar[bool] = True
    _forward_parameters: ClassVar[int] = 4
    _watch_is_dear: ClassVar[bool] = True
    _heavy: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    exact_diffuse: ClassVar[bool] = True
    needs: ClassVar = (Need("a conditionally Gaussian model", _not_conditionally_gaussian),)
    smoothers: ClassVar = (Smoother("mixture", mixture_smoother, "MixtureKalman", random=True),)

    num_particles: int = count_field(1024)
    sampling: str = eqx.field(default="stratified", static=True, kw_only=True)
    jitter: bool = eqx.field(default=True, static=True, kw_only=True, converter=bool)
    ess_threshold: float = eqx.field(default=0.5, static=True, kw_only=True, converter=float)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2, MAX_PARTICLES)
        require_choice("sampling", self.sampling, ("stratified", "independent", "beta"))
        require_ess_threshold(self.ess_threshold)

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        # Unequal weights are renormalised at a missing observation, which leaves a bias of order 1 / n.
        return self.sampling == "independent" or (self.sampling == "stratified" and self.jitter)

    def recommended(self, structure: Structure) -> bool:
        # A scalar state has filters whose likelihood is smooth.
        return math.prod(structure.state_shape) > 1

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        count = self.num_particles
        z, log_weights = self._draw(model, None, datum)
        conditional.require_linear_gaussian(
            model, jax.tree.map(lambda rows: rows[0], z), datum.u, "MixtureKalman"
        )
        beliefs = jax.vmap(lambda z: kalman.as_belief(conditional.prior_given(model, z)), axis_size=count)(z)
        ancestors = jnp.arange(count, dtype=jnp.int32)
        return self._observe(model, beliefs, z, log_weights - math.log(count), ancestors, datum)

    def step(self, model: Model, state: Population, datum: Datum) -> Step:
        ancestors, log_weights = self._resample(state, datum)
        loc, covariance, before = state.members(ancestors)
        after, corrections = self._draw(model, before, datum)

        def predict(loc: Array, covariance: Array, before: PyTree, after: PyTree) -> GaussianBelief:
            law = conditional.transition_given(model, before, after, datum.u)
            return conditional.predict(GaussianBelief(loc, covariance, state.diffuse), law)

        beliefs = jax.vmap(predict)(loc, covariance, before, after)
        step = self._observe(model, beliefs, after, log_weights + corrections, ancestors, datum)
        # Rounding comes from the design and the prior, which all particles share.
        before, after, shape = at(before, 0), at(after, 0), loc.shape[1:]
        laws = (
            conditional.transition_given(model, before, after, datum.u),
            conditional.observation_given(model, after, datum.u),
        )
        move, see = (kalman.affine_form(law, shape) for law in laws)
        lost = kalman.loses_digits(beliefs.covariance[0], step.state.covariance[0], move, see, datum.observed)
        step = step._replace(warning=flag(lost, Code.LOST_DIGITS, step.warning))
        return step if state.record is None else _following(state.record, step)

    def belief(self, state: Population) -> Belief:
        if state.latent is None:
            return state.linear()
        return ConditionalMixture(state.log_weights, state.loc, state.covariance, state.diffuse, state.latent)

    def _watched(self, first: Step) -> Step:
        return first._replace(state=dataclasses.replace(first.state, record=founded(self.num_particles)))

    def _stated_error(self, state: Any) -> Float[Array, ""] | None:
        return error_on_record(state)

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return with_fresh(arrays, founded(self.num_particles))

    def _resample(self, state: Population, datum: Datum) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        assert datum.key is not None
        count = self.num_particles
        if self.sampling == "beta":
            variances = jnp.trace(state.covariance, axis1=1, axis2=2)
            ancestors, shares = beta_resample(datum.key, state.weights, variances, self.jitter)
        else:
            ancestors, shares = (
                discrete.systematic(datum.key, lax.stop_gradient(state.weights)),
                jnp.zeros(()),
            )
        # A survivor inherits the gradient of its weight, which resampling would otherwise erase.
        log_weights = gradient_only(take(state.log_weights, ancestors)) + (shares - math.log(count))
        threshold = 1.0 if self.sampling == "beta" else self.ess_threshold
        return resample_if_due(state, threshold, ancestors, log_weights)

    def _draw(self, model: Model, before: PyTree, datum: Datum) -> tuple[PyTree, Float[Array, " n"]]:
        """New latent variables for each particle, and their log importance weights."""
        assert datum.key is not None
        count = self.num_particles
        if conditional.is_markov(model):
            assert isinstance(model, LatentMarkov)
            if before is not None:
                return move_latent(lambda z: model._latent_law(z, datum.u), before, datum.key)
            law = operations.canonical(model.latent_initial())
            z, scores = operations.draw_each(lambda _: law, jnp.zeros(count), datum.key)
            return z.astype(float), scores
        if isinstance(model, ConditionallyGaussian) and not isinstance(model, LatentMarkov):
            return draw_mixing(model.mixing(datum.u), datum.key, count, self.sampling, self.jitter)
        return None, jnp.zeros(count)

    def _observe(
        self,
        model: Model,
        beliefs: GaussianBelief,
        z: PyTree,
        log_weights: Float[Array, " n"],
        ancestors: Int[Array, " n"],
        datum: Datum,
    ) -> Step:
        shared = _first(beliefs.diffuse)

        def update(loc: Array, covariance: Array, z: PyTree) -> tuple[GaussianBelief, Array]:
            law = conditional.observation_given(model, z, datum.u)
            return conditional.update(GaussianBelief(loc, covariance, shared), law, datum)

        beliefs, densities = jax.vmap(update)(beliefs.loc, beliefs.covariance, z)
        log_weights, increment, largest = normalise(log_weights + densities)
        latent, mixing = (z, None) if conditional.is_markov(model) else (None, z)
        state = Population(
            log_weights, beliefs.loc, beliefs.covariance, _first(beliefs.diffuse), latent, mixing, ancestors
        )
        return Step(state, increment, degeneracy(largest, self.num_particles))


def _following(lineage: Lineage, step: Step) -> Step:
    state = step.state
    values = jax.tree.leaves((state.loc, state.latent))
    lineage, code = descended(lineage, state.ancestors, state.log_weights, values)
    return doubting(step, dataclasses.replace(state, record=lineage), code)


def _first(directions: Float[Array, "count n n"] | None) -> Float[Array, "n n"] | None:
    """The flat directions do not depend on the latent variables, so one copy serves all particles."""
    return None if directions is None else directions[0]
