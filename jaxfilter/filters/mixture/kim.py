"""Kim's (1994) collapsing filter, at any depth, beside a deeper one that measures its error."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.conditional_mixture import RegimeMixture
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian, LatentMarkov
from jaxfilter.core.structure import Structure
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Smoother, Step, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.engine.status import flag
from jaxfilter.filters.mixture import conditional, histories
from jaxfilter.filters.mixture.kim_smoother import kim_smoother, retracing_smoother
from jaxfilter.filters.mixture.states import Checked
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count

_MOST_BRANCHES, _MOST_AUTOMATIC_BRANCHES, _DEFAULT_BRANCHES = 2**15, 2**11, 32
# The log-likelihoods may differ by this much, or on a long series by this for each root of so many steps.
_MOST_GAP, _STEPS = 0.05, 1000


def _no_regimes(structure: Structure) -> str | None:
    if structure._regimes is not None:
        return structure._mixing_obstacle
    cls = structure.model_type
    mixes = issubclass(cls, ConditionallyGaussian) and not issubclass(cls, LatentMarkov)
    if not (mixes or Need.LINEAR_GAUSSIAN.lacking(structure)):
        return None  # It has a single regime.
    return "it needs a jf.LatentMarkov model whose latent variables have finitely many values"


class Kim(Filter):
    """A Kalman filter for each recent history of the regimes, merged as they branch (Kim 1994).

    It serves a `LatentMarkov` model whose latent variables have finitely many values, and takes a flat prior.
    Merging is an approximation, except over the first `depth` + 1 observations. The likelihood is smooth and
    needs no key.

    A deeper filter runs beside it: by two periods, or by one for four regimes and more. It warns when their
    log-likelihoods differ by more than 0.05 (beyond 1,000 observations, times the root of the thousands), a
    probability by 0.02, or a mean by 0.05 deviations. Where the linear state forgets very slowly, both can
    share an error. As the default it starts at depth 4 for two regimes and 2 for three, goes deeper after a
    warning, and outside a fit ends with `MixtureKalman` if there is a key.

    The smoother "retracing" shares each smoothed history among those that were merged into it, and is exact
    where nothing was merged. The published one, "kim", ignores what later data say of a regime through the
    linear state, and so usually warns. Both are checked against the deeper filter's. Drawn paths take their
    regimes from the smoother, and the linear state exactly given those.

    Args:
        depth: How many of the latest regimes tell histories apart. With m regimes it keeps m ** depth of
            them. Kim's own filter has a depth of 1; as the default it starts deeper.

    Example:
        >>> import jax.numpy as jnp, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Plucked(jf.LatentMarkov):
        ...     def linear_initial(self): return dist.Normal(0.0, 1.0)
        ...     def latent_initial(self): return dist.Bernoulli(probs=0.1)
        ...     def latent_transition(self, z, u): return dist.Bernoulli(probs=0.1 + 0.6 * z)
        ...     def transition_given(self, x, z, u): return dist.Normal(0.5 * x - 2.0 * z, 0.5)
        ...     def observation_given(self, x, z, u): return dist.Normal(x, 0.2)
        >>> jf.smooth(Plucked(), [0.3, -2.1, -2.9, -1.0], jf.filters.Kim()).probabilities().shape
        (4, 2)
    """

    exact_diffuse: ClassVar[bool] = True
    needs: ClassVar = (Need("a linear Gaussian state beside finitely many regimes", _no_regimes),)
    smoothers: ClassVar = (
        Smoother("retracing", retracing_smoother, "Kim"),
        Smoother("kim", kim_smoother, "Kim"),
    )

    depth: int = count_field(1)

    def __check_init__(self) -> None:
        require_count("depth", self.depth, 1, 12)

    def obstacle(self, structure: Structure) -> str | None:
        if (reason := super().obstacle(structure)) or self._branches(structure) <= _MOST_BRANCHES:
            return reason
        return f"{_count(structure)} regimes have too many histories at a depth of {self.depth}"

    def recommended(self, structure: Structure) -> bool:
        return structure._regimes is not None and self._branches(structure) <= _MOST_AUTOMATIC_BRANCHES

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        first = histories.begin(model, datum, self.depth)
        control = histories.begin(_frozen(model), _frozen(datum), self._deeper(len(first.state.regimes)))
        return first._replace(state=Checked(first.state, control.state, jnp.zeros(()), jnp.zeros(())))

    def step(self, model: Model, state: Checked, datum: Datum) -> Step:
        before = histories.predicted(model, state.mixture, datum.u)
        after = histories.observed(model, before, datum)
        mixture, increment, code = histories.collapsed(after, state.mixture.counts)
        control = histories.advance(_frozen(model), state.control, _frozen(datum))
        gap, count = state.gap + lax.stop_gradient(increment) - control.increment, state.steps + 1

        def too_wide(gap: Any, count: Any) -> Any:
            return jnp.abs(gap) > _MOST_GAP * jnp.sqrt(jnp.maximum(count / _STEPS, 1.0))

        # A stream is told as the gap opens, not at every step after that.
        apart = too_wide(gap, count) & ~too_wide(state.gap, state.steps)
        doubt = flag(apart | mixture.differs_from(control.state), Code.MERGED_HISTORIES)
        laws = (
            conditional.transition_given(model, before.before[0], before.after[0], datum.u),
            conditional.observation_given(model, before.after[0], datum.u),
        )
        move, see = (kalman.affine_form(law, mixture.loc.shape[1:]) for law in laws)
        wide, narrow = at((before.beliefs.covariance, after.beliefs.covariance), (0, 0))
        doubt = flag(kalman.loses_digits(wide, narrow, move, see, datum.observed), Code.LOST_DIGITS, doubt)
        return Step(Checked(mixture, control.state, gap, count), increment, jnp.where(code, code, doubt))

    def belief(self, state: Checked) -> Belief:
        return state.mixture.of_state()

    def predicted_belief(self, model: Model, belief: Belief, u: PyTree) -> Belief | None:
        if not isinstance(belief, RegimeMixture):
            return None
        mixture, _, code = histories.collapsed(histories.predicted(model, belief, u), belief.counts)
        return dataclasses.replace(mixture, log_weights=jnp.where(code, jnp.nan, mixture.log_weights))

    def _as_default(self, structure: Structure) -> Self:
        depth = int(math.log(_DEFAULT_BRANCHES + 0.5, max(_count(structure), 2))) - 1
        return dataclasses.replace(self, depth=max(depth, 1))

    def _successors(self, doubt: int, structure: Structure) -> tuple[Filter | str | None, ...]:
        if doubt != Code.MERGED_HISTORIES:
            return ()
        deeper = Kim(self._deeper(_count(structure)))
        return (deeper if deeper.recommended(structure) else "MixtureKalman",)

    def _deeper(self, count: int) -> int:
        """The depth of the control."""
        return self.depth + (2 if count <= 3 else 1)

    def _branches(self, structure: Structure) -> int:
        """How many Kalman steps the control takes at each time."""
        return _count(structure) ** (self._deeper(_count(structure)) + 1)


def _count(structure: Structure) -> int:
    return math.prod(structure._regimes or ())


def _frozen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)
