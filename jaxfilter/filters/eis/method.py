"""The settings of the EIS filter, and the choice of a sampler and a predictive density."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter.beliefs.kalman import affine_form
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, transition_of
from jaxfilter.core.opt_in.degenerate import DegenerateModel
from jaxfilter.core.opt_in.partial_measurement import PartlyMeasuredModel
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.filters.eis import inner, predictive
from jaxfilter.filters.eis.predictive import Mixture, Predictive
from jaxfilter.filters.eis.product import Chart, product_update
from jaxfilter.filters.eis.regression import num_coefficients
from jaxfilter.filters.eis.sample import ImportanceSample
from jaxfilter.filters.eis.update import Posterior, Sizes, blank_posterior, gaussian_update, piecewise_update
from jaxfilter.filters.particle.backward_simulation import BACKWARD_SIMULATION
from jaxfilter.support.checks import require_choice, require_count

_LEAST_INTERVALS, _INTERVALS, _ANCESTORS = 20, 100, 256
_FORWARD_PARAMETERS = 4


class EIS(Filter):
    """The efficient importance sampling filter (DeJong, Dharmarajan, Liesenfeld and Richard 2007).

    At each time it fits a sampler to the filtered density, so a few hundred draws suffice even where sharp
    observations starve a particle filter. For a fixed key its likelihood is continuous in the parameters. It
    is not unbiased.

    Its beliefs are weighted draws. Their `weight_spread` is the weights' deviation over their mean. Their
    `tail_ratio` is the weights' variance under draws of four times the sampler's variance, over that under
    its own. It warns when:

    - the last regression has no clear maximum. The sampler then falls back, continuously, on a normal with
      the predictive moments;
    - the tail ratio is over 10, and over 3% of the probability lies where weights exceed ten times their
      mean;
    - under a quarter of the draws are effective;
    - a weighted sum rests on single terms, after an outlier or under a narrow transition.

    Args:
        num_draws: The number of draws from the fitted sampler.
        sampler: "gaussian", in any dimension; "piecewise" log-linear, for a scalar state of any shape of
            density; or their "product", for a vector with one awkward dimension. "auto" is "product" for a
            `PartlyMeasuredModel`, "piecewise" for a scalar unless the model is linear Gaussian, and otherwise
            "gaussian". The Gaussian one regresses the log density on a quadratic, and equals `Kalman` where
            that is exact. The piecewise one has knots of equal probability, closer in the tails. The product
            needs a Gaussian transition.
        predictive: How the predictive density is found. "weighted-sum" sums the transition over weighted
            ancestors. "constant-weight" takes the last sampler for the filtered distribution, which gives a
            closed form under a linear Gaussian transition. "inner" does too, and integrates over it by EIS.
            "auto" is "inner" for a `DegenerateModel`, "constant-weight" where that is exact or the sampler is
            a product with a closed form, and otherwise "weighted-sum". Only the weighted sum, for which any
            closed form is a control variate, converges as the draws and ancestors grow; the others keep the
            sampler's misfit. "inner" suits a narrow non-linear transition.
        num_nodes: The number of points in each regression, or of piecewise intervals. By default there are
            eight for each coefficient, or 100 intervals.
        num_ancestors: The number of terms in a weighted sum. By default it is up to 256 of the draws of a
            Gaussian sampler, or one for each piecewise interval.
        num_iterations: The number of steps towards the sampler's fixed point.
        awkward: The component of the state that a product samples piecewise, if the model names none.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, y = jf.models.StochasticVolatility(0.9, 0.3, 1.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y, jf.filters.EIS(), key=jax.random.key(0)):.0f}")
        -8
    """

    random: ClassVar[bool] = True
    needs: ClassVar = (Need.CONTINUOUS_STATE, Need.TRANSITION_DENSITY)
    smoothers: ClassVar = (BACKWARD_SIMULATION,)

    num_draws: int = count_field(256)
    sampler: str = eqx.field(default="auto", static=True, kw_only=True)
    predictive: str = eqx.field(default="auto", static=True, kw_only=True)
    num_nodes: int | None = count_field(None, kw_only=True)
    num_ancestors: int | None = count_field(None, kw_only=True)
    num_iterations: int = eqx.field(default=6, static=True, kw_only=True)
    awkward: int = eqx.field(default=0, static=True, kw_only=True)
    _closed_form: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_count("num_draws", self.num_draws, 8, 2**20)
        require_choice("sampler", self.sampler, ("auto", "gaussian", "piecewise", "product"))
        require_choice("predictive", self.predictive, ("auto", "weighted-sum", "constant-weight", "inner"))
        require_count("num_iterations", self.num_iterations, 1)
        require_count("awkward", self.awkward, 0)
        if self.num_nodes is not None:
            require_count("num_nodes", self.num_nodes, 6, 2**13)
        if self.num_ancestors is not None:
            require_count("num_ancestors", self.num_ancestors, 8, 2**16)

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if field.repr and (field.name == "num_draws" or getattr(self, field.name) != field.default)
        ]
        return f"EIS({', '.join(shown)})"

    def specialise(self, structure: Structure) -> Self:
        linear = structure.transition.linear_gaussian
        exact = linear and structure.observation.linear_gaussian and structure.initial.gaussian
        degenerate = issubclass(structure.model_type, DegenerateModel)
        sampler, method = self.sampler, self.predictive
        if sampler == "auto":
            sampler = "gaussian"
            if not exact and method != "inner" and _size(structure) == 1:
                sampler = "piecewise"
            elif not exact and method != "inner" and issubclass(structure.model_type, PartlyMeasuredModel):
                sampler = (
                    "product" if structure.transition.gaussian and structure.initial.gaussian else sampler
                )
        if method == "auto":
            closed = (exact and sampler == "gaussian") or (linear and sampler == "product")
            method = "inner" if degenerate else "constant-weight" if closed else "weighted-sum"
        return dataclasses.replace(self, sampler=sampler, predictive=method, _closed_form=linear)

    def obstacle(self, structure: Structure) -> str | None:
        if reason := super().obstacle(structure):
            return reason
        chosen, size = self.specialise(structure), _size(structure)
        if chosen.sampler == "piecewise" and size > 1:
            return f'a piecewise sampler needs a scalar state, not {size} components (try sampler="product")'
        if chosen.sampler == "product":
            if size == 1:
                return 'a product sampler needs a vector state (try sampler="piecewise")'
            if not (structure.transition.gaussian and structure.initial.gaussian):
                return "a product sampler needs a Gaussian transition and a Gaussian first state"
            if self.awkward >= size:
                return f"awkward={self.awkward} is not one of the state's {size} components"
        if chosen.predictive == "inner" and chosen.sampler != "gaussian":
            return "inner EIS needs the Gaussian sampler"
        if chosen.predictive == "weighted-sum" and issubclass(structure.model_type, DegenerateModel):
            return 'a weighted sum needs a transition with a density (try predictive="inner")'
        least = 2 * num_coefficients(size) if chosen.sampler == "gaussian" else _LEAST_INTERVALS
        if self.num_nodes is not None and self.num_nodes < least:
            return f"its {chosen.sampler} sampler needs num_nodes of at least {least}"
        return None

    def recommended(self, structure: Structure) -> bool:
        # Elsewhere a Gaussian sampler would assume a shape of the filtered density that nothing vouches for.
        return issubclass(structure.model_type, DegenerateModel | PartlyMeasuredModel)

    def belief(self, state: Posterior) -> ImportanceSample:
        return state.sample

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        if self.sampler == "product":
            first = Mixture(jnp.zeros(1), prior.loc[None], prior.covariance()[None])
            return self._update(model, first, datum)
        return self._update(model, predictive.of_prior(prior), datum)

    def step(self, model: Model, state: Posterior, datum: Datum) -> Step:
        return self._update(model, self._predict(model, state, datum), datum)

    def _forward_limit(self, structure: Structure) -> int:
        return _FORWARD_PARAMETERS if self.sampler == "piecewise" else 0

    def _before_first(self, structure: Structure) -> Posterior | None:
        # The step of a user's subclass must not be passed over.
        if type(self) is not EIS or (self.sampler, self.predictive) != ("piecewise", "weighted-sum"):
            return None
        if not (structure.initial.gaussian and structure.transition.gaussian) or issubclass(
            structure.model_type, DegenerateModel
        ):
            return None
        return blank_posterior(self._sizes(1), structure.state_shape)

    def _any_step(self, model: Model, state: Posterior, datum: Datum, first: Array) -> Step:
        shape, count = state.sample.points.shape[1:], len(state.ancestors)

        def at_first() -> Mixture:
            copies = (
                jnp.repeat(part[None], count, axis=0) for part in predictive.law_moments(initial_of(model))
            )
            return Mixture(jnp.full(count, -math.log(count), float), *copies)

        def later() -> Mixture:
            return predictive.successors(
                lambda x: transition_of(model, x.reshape(shape), datum.u),
                state.ancestors,
                state.log_weights,
                _gap(count, 1),
            )

        return self._update(model, predictive.of_mixture(lax.cond(first, at_first, later)), datum)

    def _predict(self, model: Model, state: Posterior, datum: Datum) -> Predictive | Mixture:
        shape, (count, size) = state.sample.points.shape[1:], state.ancestors.shape

        def transition(x: Array) -> Any:
            return transition_of(model, x.reshape(shape), datum.u)

        if isinstance(model, DegenerateModel):
            return inner.through_identity(model, datum.u, state.sampler, self.predictive == "inner")
        if self.predictive == "inner":
            return inner.inner_eis(transition, state.sampler)
        gap = _gap(count, size)
        if self._closed_form:
            affine = affine_form(transition, shape)
            if self.predictive == "weighted-sum" and self.sampler == "gaussian":
                return predictive.corrected(state.sampler, affine, state.ancestors, state.log_weights, gap)
            if self.predictive == "constant-weight":
                if self.sampler == "gaussian":
                    return predictive.of_normal(predictive.after_normal(state.sampler, affine))
                if self.sampler == "piecewise":
                    sampler, coordinates = state.sampler
                    return predictive.after_piecewise(sampler, coordinates, affine)
                return state.sampler.propagate(affine)
        if self.sampler == "product":
            return predictive.successors(transition, state.ancestors, state.log_weights, gap)
        return predictive.weighted_sum(transition, state.ancestors, state.log_weights, gap)

    def _update(self, model: Model, prediction: Any, datum: Datum) -> Step:
        assert datum.key is not None
        shape = operations.value_shape(initial_of(model))

        def likelihood(points: Array) -> Array:
            return datum.log_densities(model, points.reshape(-1, *shape))

        arguments = prediction, likelihood, self._sizes(sum(shape) or 1), datum.key
        if self.sampler == "product":
            chart = Chart.of_component(self.awkward)
            if isinstance(model, PartlyMeasuredModel):
                chart = Chart(model.to_coordinates, model.from_coordinates, model.period, True)
            posterior, increment, warning = product_update(
                *arguments, chart, self.predictive == "weighted-sum"
            )
        else:
            update = gaussian_update if self.sampler == "gaussian" else piecewise_update
            posterior, increment, warning = update(*arguments, self.predictive == "weighted-sum")
        sample = dataclasses.replace(posterior.sample, points=posterior.sample.points.reshape(-1, *shape))
        # With nothing observed the integral is one. Its estimate must add no gradient to that constant.
        increment = jnp.where(jnp.any(datum.observed) | ~jnp.isfinite(increment), increment, 0.0)
        return Step(posterior._replace(sample=sample), increment, warning)

    def _sizes(self, size: int) -> Sizes:
        if self.sampler == "gaussian":
            nodes = self.num_nodes or 8 * num_coefficients(size)
            ancestors = min(self.num_ancestors or _ANCESTORS, self.num_draws)
        else:
            nodes = self.num_nodes or _INTERVALS
            ancestors = nodes * max(1, round((self.num_ancestors or nodes) / nodes))
        return Sizes(self.num_draws, nodes, ancestors, int(self.num_iterations))


def _gap(count: int, size: int) -> float:
    """About the distance between so many neighbouring ancestors, in standard deviations."""
    return min(3 / count, 0.5) if size == 1 else count ** (-1 / size)


def _size(structure: Structure) -> int:
    return sum(structure.state_shape) or 1
