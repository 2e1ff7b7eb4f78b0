"""The Gaussian-sum filter (Sorenson and Alspach 1971; Ng 2012, section 2.4.5)."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.beliefs import branching, kalman
from jaxfilter.beliefs.branching import observe
from jaxfilter.beliefs.gaussian import GaussianMixture
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions.gaussian import Diffuse
from jaxfilter.distributions.normal_mixtures import is_linear_mixture, require_parts
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Smoother, Step, count_field
from jaxfilter.engine.needs import UNCOUNTABLE_STATE, Need
from jaxfilter.engine.status import flag
from jaxfilter.filters.mixture.gaussian_sum_smoother import gaussian_sum_smoother
from jaxfilter.filters.mixture.states import Merged
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import Dependence, dependence

_MAX_COMPONENTS = 4096


def _not_normal_mixtures(structure: Structure) -> str | None:
    for role in ("initial", "transition", "observation")[structure.diffuse :]:
        law = getattr(structure, role)
        if not law._traits.normal_mixture:
            return f"its {role} distribution is {law.name}, not a normal or a mixture of normals"
        if structure.diffuse and law.gaussian and not law.linear:
            return "a flat prior gives no point to linearise about (give it a proper initial distribution)"
    return None


class GaussianSum(Filter):
    """A bank of Kalman filters, for a model whose distributions are normal or mixtures of normals.

    It follows Sorenson and Alspach (1971). Each step splits every component by the parts of the transition
    and of the observation, and then merges the branches back to `num_components`, keeping the mean and the
    covariance. Merging is the only approximation for a linear model; any other is linearised at each
    component, as in `ExtendedKalman`. As the parameters move the merges change, so the likelihood has jumps
    of the size of that error. They are too small to trouble `fit` unless there are very few components.

    A part of a mixture may be `Deterministic`. Angles are not served. Like `MixtureKalman` and `RobustKalman`
    it keeps plain covariances, and warns under a flat prior whose first rows are nearly collinear; a proper
    prior of moderate variance avoids that.

    Args:
        num_components: The number of components kept.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> noise = dist.MixtureSameFamily(dist.Categorical(probs=[0.9, 0.1]), dist.Normal(0.0, [0.5, 10.0]))
        >>> model = jf.models.GeneralLocalLevel(noise, dist.Normal(0.0, 0.1))
        >>> print(jf.filter(model, [0.9, 1.2, 20.0, 1.1], jf.filters.GaussianSum()).mean[-1].round())
        1.0
    """

    exact_diffuse: ClassVar[bool] = True
    needs: ClassVar = (UNCOUNTABLE_STATE, Need("normals or mixtures of normals", _not_normal_mixtures))
    smoothers: ClassVar = (Smoother("gaussian-sum", gaussian_sum_smoother, "GaussianSum"),)

    num_components: int = count_field(16)

    def __check_init__(self) -> None:
        require_count("num_components", self.num_components, 1, _MAX_COMPONENTS)

    def recommended(self, structure: Structure) -> bool:
        return False

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        mixture = branching.as_mixture(prior)
        x = mixture.components.loc[0]
        makers = (lambda x: transition_of(model, x, datum.u), lambda x: observation_of(model, x, datum.u))
        branches = self.num_components * math.prod(len(require_parts(make(x))[0]) for make in makers)
        if isinstance(prior, Diffuse) and not all(is_linear_mixture(make, x) for make in makers):
            raise ValueError(
                "GaussianSum can start from a flat prior only if the model is linear in the state."
            )
        # Copies fill the spare places.
        copies = jnp.repeat(jnp.arange(len(mixture.log_weights)), self.num_components)
        mixture = jax.tree.map(lambda rows: rows[copies], mixture)
        mixture = GaussianMixture(mixture.log_weights - math.log(self.num_components), mixture.components)
        state, increment = self._merge(observe(model, mixture, datum)[0])
        _, means, _ = dependence(lambda x: require_parts(makers[1](x)), x)
        blind = flag(jnp.array(means == Dependence.CONSTANT), Code.UNINFORMATIVE_MEAN)
        return Step(Merged(state.mixture, jnp.zeros(branches, jnp.int32)), increment, blind)

    def step(self, model: Model, state: Merged, datum: Datum) -> Step:
        predicted, moves = branching.predict(lambda x: transition_of(model, x, datum.u), state.mixture)
        branches, sights = observe(model, predicted, datum)
        before, after, move, see = at(
            (predicted.components.covariance, branches.components.covariance, moves, sights), 0
        )
        return Step(
            *self._merge(branches),
            flag(kalman.loses_digits(before, after, move, see, datum.observed), Code.LOST_DIGITS),
        )

    def belief(self, state: Merged) -> GaussianMixture:
        return state.mixture

    def _merge(self, branches: GaussianMixture) -> tuple[Merged, Float[Array, ""]]:
        log_weights, increment, _ = normalise(branches.log_weights)
        branches, count = GaussianMixture(log_weights, branches.components), self.num_components
        if len(log_weights) == count:
            labels = jnp.arange(count, dtype=jnp.int32)
        else:
            labels = branching.nearest_groups(branches, count)
        return Merged(branching.merge(branches, labels, count), labels), increment
