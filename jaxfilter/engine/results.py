"""What `filter` and `smooth` return."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.named_states import Layout, by_part, labels_in
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.status import Status
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.padding import over_times, trim
from jaxfilter.support.checks import require_count, tails
from jaxfilter.support.labels import Labels, frame
from jaxfilter.tracing import compiled, is_traced

if TYPE_CHECKING:
    import pandas as pd


def as_probabilities(p: Any) -> Any:
    """One probability or a list of them; concrete values are checked."""
    if not is_traced(p) and not np.all((np.asarray(p) >= 0) & (np.asarray(p) <= 1)):
        raise ValueError(f"Probabilities must be between 0 and 1, but got {p}.")
    return as_float(p) if is_traced(p) else np.asarray(p, jnp.result_type(float))


class StateEstimates(eqx.Module):
    """The distribution of the state at each time, and the likelihood. Time is the first axis.

    Before the data identify a state with a flat prior, its variance and its quantiles are infinite.
    From a failure onwards the increments are minus infinity and the estimates are NaN: see `status`.

    The filtered and the smoothed distributions are those of Kitagawa (1987).

    Attributes:
        log_likelihood: The log density of all the observations.
        mean: The mean of the state.
        variance: The variance of each component of the state.
        status: Any failure, and any warning about accuracy.
        beliefs: Each time's whole distribution, unless `keep_beliefs` was false.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(noise_scale=123.0, level_scale=38.0), jf.data.nile()
        >>> states = jf.filter(model, y)
        >>> print(states.quantile([0.05, 0.95]).shape, bool(states.status.ok))
        (100, 2) True
    """

    log_likelihood: Float[Array, ""]
    increments: Float[Array, " time"]
    """The log density of each observation given the earlier ones; zero where it is missing."""
    mean: Float[Array, "time *state"]
    variance: Float[Array, "time *state"]
    ess: Float[Array, " time"]
    """The effective number of particles or grid points; infinite for a Gaussian filter."""
    status: Status
    method: Filter
    """The filter that ran."""
    beliefs: Belief | None
    _identified: Bool[Array, " time"]
    paths: Float[Array, "path time *state"] | None = None
    """Draws of whole state paths, if `smooth` was asked for them."""
    _labels: Labels = eqx.field(static=True, default=Labels())
    log_likelihood_error: Float[Array, ""] | None = None
    """Its error, if the filter measures that in one run, as `Laplace` and the particle filters do."""
    _layout: Layout | None = eqx.field(static=True, default=None)

    def named(self, values: Array) -> Any:
        """States split into their named parts, as in `result.named(result.mean)["level"]`.

        Args:
            values: An array with the state on its last axis: `mean`, `variance`, `paths` or a `quantile`.
        """
        return by_part(self._layout, values)

    @property
    def index(self) -> "pd.Index":
        """The dates of the observations if they came from pandas, and otherwise their positions."""
        return self._labels.index(self.increments.shape[-1])

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each time: `mean`, `variance`, `lower`, `median`, `upper`, `increment` and `ess`.

        `lower` and `upper` bound the central interval at `level`; they and `median` need the beliefs.
        A vector state has the columns `mean[0]`, `mean[1]` and so on, or with named parts `mean[level]`.
        Regimes add `probability[0]`, `probability[1]` and so on.
        """
        low, high = tails(level)
        columns: dict[str, ArrayLike] = {"mean": self.mean, "variance": self.variance}
        if self.beliefs is not None:
            found = np.moveaxis(
                np.asarray(self.quantile(np.array([low, 0.5, high]))), self.increments.ndim, 0
            )
            columns |= dict(zip(("lower", "median", "upper"), found, strict=True))
        table = frame(
            self.index, {**columns, "increment": self.increments, "ess": self.ess}, labels_in(self._layout)
        )
        return with_probabilities(table, self.probabilities()) if self._has_probabilities else table

    def quantile(self, p: ArrayLike) -> Float[Array, "time ..."]:
        """Quantiles of each component of the state, of shape `(T, *shape(p), *state)`."""
        if self.beliefs is None:
            raise ValueError("Quantiles need the beliefs: run again with keep_beliefs=True.")
        return self._each_time(_quantiles, (self.beliefs, self._identified, self.mean), as_probabilities(p))

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        """The mean of `function(state)` at each time. `function` sees one state and may return any pytree.

        Gaussian beliefs use quadrature, which is precise only for a smooth function. The result is NaN
        while part of the state has a flat prior, and from a failure onwards.
        """
        if not callable(function):
            raise TypeError(f"expectation takes a function of one state, such as jnp.exp, not {function!r}.")
        if self.beliefs is None:
            raise ValueError("Expectations need the beliefs: run again with keep_beliefs=True.")
        return self._each_time(
            _expectations, (self.beliefs, self._identified, self.variance), (function, self._layout)
        )

    def probabilities(self, variable: int = 0) -> Float[Array, "time value"]:
        """The probability of each value of a finite state, such as each regime, at each time.

        Args:
            variable: Which finite variable of the state, if it has several. Others are not counted.
        """
        if self.beliefs is None:
            raise ValueError("Probabilities need the beliefs: run again with keep_beliefs=True.")
        return finite_variable(self._of_finite_state()[0], variable)

    @property
    def most_likely_path(self) -> Array:
        """The likeliest sequence of finite states, after `smooth`. Whole numbers are -1 after a failure.

        It may differ from the likeliest state of each time, whose sequence can even be impossible.
        """
        if self.beliefs is None or (path := self._of_finite_state()[1]) is None:
            raise ValueError("The most likely path comes from smooth with Forward, and keep_beliefs=True.")
        return path

    @property
    def _has_probabilities(self) -> bool:
        return self.beliefs is not None and type(self.beliefs)._probabilities is not Belief._probabilities

    def _of_finite_state(self) -> tuple[tuple[Array, ...], Array | None]:
        return self._each_time(_finite_parts, (self.beliefs, self.mean), self.increments.ndim)

    def _each_time(self, function: Callable[..., PyTree], stack: PyTree, argument: Any) -> PyTree:
        if self._identified.ndim > 1:  # vmap has put axes before time
            return compiled(function)(stack, argument)
        return over_times(function, stack, argument)

    def _finished(self, length: int, labels: Labels, layout: Layout | None) -> "StateEstimates":
        """The result of a padded run at its true `length`, with the data's labels."""
        names = ("increments", "mean", "variance", "ess", "beliefs", "_identified")
        rows = {name: trim(getattr(self, name), length) for name in names}
        return dataclasses.replace(
            self, **rows, paths=trim(self.paths, length, 1), _labels=labels, _layout=layout
        )

    def __repr__(self) -> str:
        single = not is_traced(self) and np.ndim(self.log_likelihood) == 0
        total = f"{self.log_likelihood:.3f}" if single else eqx.tree_pformat(self.log_likelihood)
        facts = f"log_likelihood={total}, method={self.method!r}, status={self.status!r}"
        return f"StateEstimates(shape={np.shape(self.mean)}, {facts})"


def finite_variable(found: tuple[Array, ...], variable: int) -> Array:
    """One of the probabilities that a belief has `found`."""
    if not found:
        raise ValueError(
            "Probabilities need a finite state and the filter Forward, or regimes and the filter Kim. "
            "Under another filter, take the expectation of an indicator."
        )
    require_count("variable", variable, 0, len(found) - 1)
    return found[variable]


def with_probabilities(table: "pd.DataFrame", chances: Float[Array, "time value"]) -> "pd.DataFrame":
    """The table with a column for each regime."""
    return table.assign(**{f"probability[{k}]": column for k, column in enumerate(np.asarray(chances).T)})


def _of_each(function: Callable[..., PyTree], axes: int) -> Callable[..., PyTree]:
    """`function` mapped over so many axes: time, and any that vmap put before it."""
    return function if axes == 0 else jax.vmap(_of_each(function, axes - 1))


def _finite_parts(stack: tuple[Belief, Array], axes: int) -> PyTree:
    def at_one_time(belief: Belief, mean: Array) -> PyTree:
        found, failed = (belief._probabilities(), belief._on_best_path()), jnp.isnan(mean).all()
        return jax.tree.map(lambda x: jnp.where(failed, jnp.nan if eqx.is_inexact_array(x) else -1, x), found)

    return _of_each(at_one_time, axes)(*stack)


def _expectations(stack: tuple[Belief, Array, Array], asked: tuple[Callable[..., PyTree], Any]) -> PyTree:
    (beliefs, identified, variance), (given, layout) = stack, asked
    function = given if layout is None else lambda x: given(layout.named(x))
    known = jnp.isfinite(variance).reshape(*identified.shape, -1).all(axis=-1)

    def at_one_time(item: tuple[Belief, Bool[Array, ""]]) -> PyTree:
        return jax.tree.map(lambda value: jnp.where(item[1], value, jnp.nan), item[0].expectation(function))

    def over_time(item: tuple[Belief, Array]) -> PyTree:
        return lax.map(at_one_time, item)  # one time after another: a mixture's nodes are many

    return _of_each(over_time, known.ndim - 1)((beliefs, known))


def _quantiles(stack: tuple[Belief, Array, Array], p: Float[Array, "..."]) -> Array:
    def at_one_time(belief: Belief, known: Bool[Array, ""], centre: Array) -> Array:
        found = belief.quantile(p.ravel())
        side = (p.ravel() - 0.5).reshape(-1, *[1] * centre.ndim)
        found = jnp.where(known | (side == 0), found, jnp.sign(side) * jnp.inf)
        return jnp.where(jnp.isnan(centre)[None], jnp.nan, found).reshape(*p.shape, *centre.shape)

    return _of_each(at_one_time, stack[1].ndim)(*stack)


def summarise(belief: Belief, keep: bool) -> tuple[Array, Array, Array, Belief | None]:
    """What a result holds for one time: the mean, the variance, the effective size and perhaps the belief."""
    return belief.mean(), belief.variance(), belief.ess(), belief if keep else None


def state_estimates(
    summaries: tuple[Array, Array, Array, Belief | None],
    increments: Float[Array, " time"],
    status: Status,
    method: Filter,
    start: ArrayLike = 0,
) -> StateEstimates:
    """Assemble a result from the stacked `summarise` of each time. States before `start` are flat."""
    mean, variance, ess, beliefs = summaries
    identified, failed = jnp.arange(len(increments)) >= start, increments == -jnp.inf

    def rows(mask: Bool[Array, " time"]) -> Array:
        return mask.reshape(-1, *[1] * (mean.ndim - 1))

    return StateEstimates(
        log_likelihood=jnp.sum(increments),
        increments=increments,
        mean=jnp.where(rows(failed), jnp.nan, mean),
        variance=jnp.where(rows(failed), jnp.nan, jnp.where(rows(identified), variance, jnp.inf)),
        ess=jnp.where(failed, 0.0, ess),
        status=status,
        method=method,
        beliefs=beliefs,
        _identified=identified,
    )
