"""Sequential Bayes factors and model probabilities (Johannes, Polson and Yae 2009, section 2.3)."""

import numbers
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.labels import Labels, frame
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


class ModelChoice(eqx.Module):
    """The evidence for each of several models, given the data up to each time.

    Kass and Raftery (1995) explain how to read Bayes factors.

    Attributes:
        names: The name of each model.
        prior: The prior probability of each, in that order.

    Example:
        >>> import jaxfilter as jf
        >>> y = jf.data.nile()
        >>> runs = {scale: jf.filter(jf.models.LocalLevel(123.0, scale), y) for scale in (5.0, 38.0)}
        >>> print(jf.compare_models(runs).log_bayes_factor(38.0, against=5.0)[-1] > 5)
        True
    """

    names: tuple[Hashable, ...] = eqx.field(static=True)
    log_marginal_likelihoods: Float[Array, "time model"]
    """The running log density of the data under each model, in the order of `names`."""
    prior: Float[Array, " model"]
    _labels: Labels = eqx.field(static=True, default=Labels())

    @property
    def probabilities(self) -> dict[Hashable, Float[Array, " time"]]:
        """The posterior probability of each model over time. It is NaN once every model has failed."""
        logs = self.log_marginal_likelihoods + jnp.expand_dims(jnp.log(self.prior), -2)
        return dict(zip(self.names, jnp.moveaxis(jax.nn.softmax(logs), -1, 0), strict=True))

    @property
    def mean(self) -> Float[Array, " time"]:
        """The posterior mean over time, where the names are numbers, such as values of a parameter."""
        if not all(isinstance(name, numbers.Real) for name in self.names):
            raise TypeError(f"A mean needs models that are named by numbers, not {list(self.names)}.")
        return jnp.sum(jnp.stack([as_float(name) * p for name, p in self.probabilities.items()]), axis=0)

    @property
    def index(self) -> "pd.Index":
        """The dates of the observations if they came from pandas, and otherwise their positions."""
        return self._labels.index(self.log_marginal_likelihoods.shape[-2])

    def log_bayes_factor(self, name: Hashable, against: Hashable) -> Float[Array, " time"]:
        """The log Bayes factor over time, which is positive where the data favour the model `name`."""
        for each in (name, against):
            if each not in self.names:
                raise ValueError(f"Unknown model {each!r}. Choose from: {', '.join(map(repr, self.names))}.")
        logs = self.log_marginal_likelihoods
        return logs[..., self.names.index(name)] - logs[..., self.names.index(against)]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time: `probability[name]`, and `log_bayes_factor[name]` against the first model."""
        columns = {f"probability[{name}]": p for name, p in self.probabilities.items()}
        factors = {f"log_bayes_factor[{n}]": self.log_bayes_factor(n, self.names[0]) for n in self.names[1:]}
        return frame(self.index, {**columns, **factors})

    def __repr__(self) -> str:
        if is_traced(self) or self.prior.ndim > 1:
            return f"ModelChoice({list(self.names)})"
        return f"ModelChoice({', '.join(f'{name}: {p[-1]:.3g}' for name, p in self.probabilities.items())})"


def compare_models(results: Mapping[Any, Any], *, prior: Mapping[Any, float] | None = None) -> ModelChoice:
    """Bayes factors and posterior probabilities of models that were run on the same observations.

    Kass and Raftery (1995) explain how to read them. A model with a flat start spends an observation on it,
    so it can be compared only with others that do.

    Args:
        results: A result of `learn` for each model, by any name; or of `filter`, for a model whose parameters
            are known. Name them by the values of a parameter to get a discrete posterior over it.
        prior: A weight for each name; equal by default.

    Example:
        >>> import jaxfilter as jf
        >>> y = jf.data.nile()
        >>> runs = {scale: jf.filter(jf.models.LocalLevel(123.0, scale), y) for scale in (5.0, 38.0)}
        >>> print(jf.compare_models(runs).probabilities[38.0][-1] > 0.99)
        True
    """
    if not isinstance(results, Mapping) or not all(hasattr(r, "increments") for r in results.values()):
        raise TypeError("results must map a name for each model to its result from jf.learn or jf.filter.")
    if len(results) < 2:
        raise ValueError(f"A comparison needs at least two models, but got {len(results)}.")
    (first_name, first), *others = results.items()
    for name, result in others:
        _require_same_data(first_name, first, name, result)
    if prior is not None and (not isinstance(prior, Mapping) or set(prior) != set(results)):
        raise ValueError(f"prior must map each of {list(results)} to a weight, but is {prior!r}.")
    weights = as_float([1.0 if prior is None else prior[name] for name in results])
    if not is_traced(weights) and not (
        np.all(np.asarray(weights) >= 0) and 0 < np.sum(np.asarray(weights)) < np.inf
    ):
        raise ValueError(
            f"The prior weights must be finite, none negative and not all zero, but are {prior}."
        )
    logs = jnp.cumsum(jnp.stack([result.increments for result in results.values()], axis=-1), axis=-2)
    prior_shares = jnp.broadcast_to(weights / jnp.sum(weights), (*logs.shape[:-2], len(results)))
    return ModelChoice(tuple(results), logs, prior_shares, getattr(first, "_labels", Labels()))


def _require_same_data(name: Any, result: Any, other_name: Any, other: Any) -> None:
    ours, theirs = result.increments, other.increments
    if ours.shape != theirs.shape:
        raise ValueError(
            f"{name!r} and {other_name!r} must see the same data, but have increments of shapes {ours.shape} "
            f"and {theirs.shape}."
        )
    rows = [getattr(each, "_labels", Labels()).rows for each in (result, other)]
    if rows[0] is not None and rows[1] is not None and not rows[0].equals(rows[1]):
        raise ValueError(f"{name!r} and {other_name!r} must see the same data, but their dates differ.")
    if is_traced((ours, theirs)):
        return
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    differs = ((ours == 0) != (theirs == 0)) & np.isfinite(ours + theirs)
    if differs.any():
        raise ValueError(
            f"Only one of {name!r} and {other_name!r} scores the observation at index "
            f"{np.argwhere(differs)[0][-1]}. It is missing for the other, or spent on a flat prior, so their "
            "likelihoods cannot be compared. Give both the same data and the same kind of start."
        )
