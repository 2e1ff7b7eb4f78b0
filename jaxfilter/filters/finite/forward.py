"""The forward filter (Baum and others 1970; Hamilton 1989)."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.finite import FiniteBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions.finite import Factor, is_fixed, listing
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Smoother, Step
from jaxfilter.engine.needs import Need
from jaxfilter.engine.status import flag
from jaxfilter.filters.finite.backward import forward_backward
from jaxfilter.filters.finite.moves import densities, moves_of
from jaxfilter.numerics import chains
from jaxfilter.numerics.log_weights import log_sum_rows, normalise
from jaxfilter.numerics.stacks import at, later, prepend

_MOST_STATES, _MOST_BY_DEFAULT = 4096, 1024
# Up to so many moves, at one time and in all, everything but the recursion is done for all times at once.
_MOST_SWEPT_MOVES, _MOST_SWEPT = 256, 2**22


def _not_finite(structure: Structure) -> str | None:
    if structure._counts is None:
        return (
            "it needs a state with finitely many values, the same number at every time, as a Categorical has"
        )
    count = math.prod(structure._counts)
    return (
        f"its state has {count:,} values, and {_MOST_STATES:,} is the most" if count > _MOST_STATES else None
    )


class Forward(Filter):
    """The exact filter for a state with finitely many values, as in a hidden Markov model (Hamilton 1989).

    The state may be `Categorical`, `Bernoulli`, `Binomial` with a constant count, `FiniteDiscrete`, an
    ordinal or one-hot family, or a vector or named parts of those. A step costs the square of the number of
    values. A move of probability zero stays impossible, and has a derivative of zero.

    The number of values must be the same at all times. It is the default up to 1,024 combinations, and takes
    4,096 when named. The probabilities may depend on inputs. If they are negative, or miss a total of one by
    more than 0.002, the run fails and says so.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> model = jf.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], intercept=[0.0, 3.0], scale=1.0)
        >>> result = jf.filter(model, [0.1, 2.4, 3.3], jf.filters.Forward())
        >>> print(np.asarray(result.probabilities()[:, 1]).round(1))
        [0.  0.6 1. ]
    """

    unbiased: ClassVar[bool] = True
    _light: ClassVar[bool] = True
    needs: ClassVar = (Need("a state with finitely many values", _not_finite),)
    smoothers: ClassVar = (Smoother("forward-backward", forward_backward, "Forward"),)

    def recommended(self, structure: Structure) -> bool:
        return math.prod(structure._counts or ()) <= _MOST_BY_DEFAULT

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        first = listing(prior)
        return _observe(model, first, first.log_chances, datum, flag(~first.proper, Code.NOT_PROBABILITIES))

    def step(self, model: Model, state: FiniteBelief, datum: Datum) -> Step:
        moves = moves_of(model, state.points, datum.u)
        predicted = log_sum_rows(chains.arrivals(state.log_weights, moves.logs))
        return _observe(model, moves.to, predicted, datum, moves.code(state.log_weights))

    def predicted_belief(self, model: Model, belief: Belief, u: PyTree) -> Belief:
        assert isinstance(belief, FiniteBelief)
        moves = moves_of(model, belief.points, u)
        predicted = log_sum_rows(chains.arrivals(belief.log_weights, moves.logs))
        return FiniteBelief.of(moves.to, jnp.where(moves.code(belief.log_weights), jnp.nan, predicted))

    def _all_steps(self, model: Model, data: Datum) -> Step | None:
        first, length = listing(initial_of(model)), len(data.y)
        example = moves_of(model, first.values, at(data.u, 0))
        size = example.logs.size
        fixed = is_fixed(first.values) and is_fixed(example.to.values)
        if not fixed or length == 1 or size > _MOST_SWEPT_MOVES or size * length > _MOST_SWEPT:
            return None
        logs, proper = jax.vmap(lambda datum: moves_of(model, first.values, datum.u)[2:])(later(data))
        seen = jax.vmap(lambda datum: densities(model, first.values, datum))(data)
        predicted = chains.predictions(first.log_chances, logs, seen)
        log_weights, increments, _ = jax.vmap(normalise)(chains.joint(predicted, seen))
        codes = jax.vmap(lambda each, before: example._replace(proper=each).code(before))(
            proper, log_weights[:-1]
        )
        beliefs = jax.vmap(lambda row: FiniteBelief.of(first, row))(log_weights)
        return Step(beliefs, increments, prepend(flag(~first.proper, Code.NOT_PROBABILITIES), codes))


def _observe(
    model: Model, listed: Factor, predicted: Float[Array, " k"], datum: Datum, code: Int[Array, ""]
) -> Step:
    log_weights, increment, _ = normalise(chains.joint(predicted, densities(model, listed.values, datum)))
    return Step(FiniteBelief.of(listed, log_weights), increment, code)
