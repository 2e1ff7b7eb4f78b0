"""The settings of the Laplace filter, and its one-sided steps."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxfilter.beliefs import kalman, linearisation
from jaxfilter.beliefs.augmented import Augmented, given, predicted, whole
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure, describe
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Step, WholeSeries, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.engine.smoother import WHOLE_SERIES
from jaxfilter.filters.laplace import one_sided
from jaxfilter.filters.laplace.proposal import LARGE_STATE
from jaxfilter.filters.laplace.signals import density_of, moving_numbers, pieces
from jaxfilter.filters.laplace.system import System
from jaxfilter.filters.laplace.whole import whole_series
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count

_MAX_DRAWS, _MAX_AUTOMATIC_DRAWS, _MAX_AUTOMATIC_BLOCK = 2**16, 4096, 256
_FEW_PARTICLES = 16
_NOT_NORMAL = (Code.SEVERAL_MODES, Code.UNEVEN_PATHS, Code.NOT_NORMAL, Code.NO_MODE, Code.STEPS_DISAGREE)
# Families whose log density has a kink or an edge that moves with the state.
_NOT_SMOOTH = frozenset({"AsymmetricLaplace", "Deterministic", "Laplace", "Triangular", "Uniform"})


class Shaped(eqx.Module):
    """The filter's state: a belief about the state as a vector, and the state's own shape."""

    vector: GaussianBelief | Augmented
    shape: tuple[int, ...] = eqx.field(static=True)


def _not_gaussian_moves(structure: Structure) -> str | None:
    if structure.initial.name == "FlatStacked" or not (structure.initial.gaussian or structure.diffuse):
        return f"its initial distribution is {structure.initial.name}, not Gaussian"
    return (
        None
        if structure.transition.gaussian
        else f"its transition is {structure.transition.name}, not Gaussian"
    )


def _not_smooth(structure: Structure) -> str | None:
    law = structure.observation
    if law.name in _NOT_SMOOTH or not law.has_log_prob:
        return f"its {law.name} observation has no density with two derivatives"
    return None


class Laplace(Filter):
    """The Gaussian approximation of the whole path at its mode, corrected by importance sampling.

    It follows Durbin and Koopman (1997) and Shephard and Pitt (1997), with derivatives taken automatically.
    It serves Gaussian transitions of any form, flat priors, and any observation density with two derivatives.
    For a fixed key its likelihood is smooth. It works in four steps:

    - Newton's method finds the mode in the model's shocks, by Kalman smoothing in information form with a
      line search.
    - Two more steps from the mode give its derivative implicitly, so no gradient passes through the search.
    - Each density's slope and curvature are replaced by their means under the approximation (Koopman, Lucas
      and Scharth 2015), which evens the weights.
    - Weights of whole paths degenerate on a long series, so their logs are summed within blocks. The
      correction is the sum over neighbouring pairs of blocks of the log mean weight, less that over the
      blocks that pairs share.

    `smooth` weighs each state's draws, up to 2,048, by the three nearest blocks. Each drawn path is the
    survivor of a small twisted filter. The increments of `smooth` and of a fit are those of the approximating
    model, with the correction spread evenly. `filter`, forecasts, residuals and `online` see no later
    observation: they keep a normal belief with the moments of each exact update, found by quadrature. An
    online state's total is the sum of those increments.

    Under a flat prior the observation's components must be independent given the state. One whose density has
    no integral along the flat direction, such as a count of zero, identifies nothing. The likelihood scores
    it like any later one; the one-sided pass leaves it out, and warns. It also warns when:

    - `log_likelihood_error` is above 0.05, times √(T / 1000) on a longer series. The default then takes four
      times the draws, up to 4,096;
    - doubling the blocks changes the estimate by more than its noise. The default then takes blocks of 256;
    - in some pair of blocks the effective sample is under 10%, or the tail index above 0.7. After this and
      the rest the default tries `Continuous`;
    - the mode is not found, or an update has a rival peak along either of two directions;
    - an update differs from its normal in 70% of its probability, or the increments miss the total by over
      0.5 plus 0.01 a step.

    Args:
        num_draws: The number of paths, in antithetic pairs. With 0 it is the plain Laplace approximation,
            which needs no key and cannot measure its error.
        block_length: Weights are pooled over overlapping blocks of this many times, which keeps them even on
            a long series. It should exceed the memory of the state.
        resample: Whether to run a particle filter twisted by the approximation instead (Vihola, Helske and
            Franks 2020). Its likelihood is unbiased, but jumps. `sample_posterior` weighs its draws with it.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, y = jf.models.PoissonCounts(phi=0.9, sigma=0.2, rate=5.0), [4, 7, 0, 5]
        >>> print(f"{jf.log_likelihood(model, y, jf.filters.Laplace(), key=jax.random.key(0)):.0f}")
        -11
    """

    _forward_parameters: ClassVar[int] = 6
    _takes_fixed_key: ClassVar[bool] = True
    exact_diffuse: ClassVar[bool] = True
    recompute: ClassVar[bool] = False
    needs: ClassVar = (
        Need("a Gaussian first state and transition", _not_gaussian_moves),
        Need("an observation density with two derivatives", _not_smooth),
    )
    smoothers: ClassVar = (WHOLE_SERIES,)

    num_draws: int = count_field(256)
    block_length: int = count_field(64, kw_only=True)
    resample: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    def __check_init__(self) -> None:
        require_count("num_draws", self.num_draws, 0, _MAX_DRAWS)
        require_count("block_length", self.block_length, 1, 2**20)
        if self.num_draws % 2 or 0 < self.num_draws < 8 or (self.resample and not self.num_draws):
            raise ValueError(
                f"num_draws must be even and at least 8, or 0 without resampling, not {self.num_draws}."
            )

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.num_draws > 0

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return not self.resample

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.resample

    def obstacle(self, structure: Structure) -> str | None:
        if (
            (reason := super().obstacle(structure))
            or not structure.diffuse
            or structure.observation._independent
        ):
            return reason
        return "under a flat prior it needs an observation whose components are independent given the state"

    def _ignores_padding(self, structure: Structure) -> bool:
        return structure.transition.linear

    def _forward_limit(self, structure: Structure) -> int:
        # Each parameter would carry its own copy of a large state's matrices.
        return self._forward_parameters if math.prod(structure.state_shape) <= LARGE_STATE else 0

    def _smooth_and_unbiased(self) -> tuple[Filter, Filter]:
        return Laplace(0), Laplace(_FEW_PARTICLES, resample=True)

    def _successors(self, doubt: int, structure: Structure) -> tuple[Filter | str | None, ...]:
        more = dataclasses.replace(self, num_draws=min(4 * self.num_draws, _MAX_DRAWS))
        more_draws = more if more.num_draws <= _MAX_AUTOMATIC_DRAWS else None
        if doubt == Code.FEW_DRAWS:
            return (more_draws,)
        if doubt == Code.SHORT_BLOCKS and self.block_length < _MAX_AUTOMATIC_BLOCK:
            return (dataclasses.replace(more_draws or self, block_length=4 * self.block_length),)
        # The states are too far from normal, which more draws will not change.
        return ("Continuous",) if doubt in _NOT_NORMAL else ()

    def whole_series(self, model: Model, prior: Any, data: Datum) -> WholeSeries:
        system = System.of(model, describe(model, data.u), prior, data)
        return whole_series(system, self.num_draws, self.block_length, self.resample)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        belief = kalman.as_belief(prior)
        belief = GaussianBelief(belief.loc.ravel(), belief.covariance, belief.diffuse)
        return self._observe(model, belief if belief.diffuse is None else Augmented.of(belief), datum)

    def step(self, model: Model, state: Shaped, datum: Datum) -> Step:
        structure, vector = describe(model, at(datum.u, None)), state.vector

        def make(x: Array) -> Any:
            return transition_of(model, x.reshape(structure.state_shape), datum.u)

        if structure.transition.linear:
            law = kalman.affine_form(make, given(vector).loc.shape)
        else:
            law = linearisation.regression(make, whole(vector))
        return self._observe(model, predicted(vector, law), datum)

    def belief(self, state: Shaped) -> GaussianBelief:
        belief = whole(state.vector)
        return dataclasses.replace(belief, loc=belief.loc.reshape(state.shape))

    def _observe(self, model: Model, vector: GaussianBelief | Augmented, datum: Datum) -> Step:
        structure = describe(model, at(datum.u, None))
        shape, masks = structure.state_shape, pieces(structure)
        numbers, linear = moving_numbers(model, shape, datum.u)
        # A parameter that is not linear in the state may hide a few signals, as a bearing hides two.
        count = min(-(-numbers // len(masks)) + 2 * (not linear), math.prod(shape))

        def take(vector: PyTree, mask: Array) -> tuple[PyTree, PyTree]:
            piece = datum._replace(observed=datum.observed & mask)
            vector, *found = one_sided.update(
                vector, density_of(model, piece, shape), piece.observed.any(), count
            )
            return vector, found

        vector, (increments, doubts) = lax.scan(take, vector, masks)
        return Step(Shaped(vector, shape), jnp.sum(increments), jnp.max(doubts))
