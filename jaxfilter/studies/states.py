"""Pairs the elements of an estimator's state with those of the true one."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.models.state_names import state_meanings


class Pairing(NamedTuple):
    """For each element of an estimator's state, its place in the true state and its row's name."""

    places: tuple[int, ...]
    labels: tuple[str | None, ...]
    """None for an element that the true model lacks."""

    def true_states(self, states: Float[np.ndarray, "n time ..."]) -> Float[np.ndarray, "n time element"]:
        """The true states in the estimator's order."""
        return states.reshape(*states.shape[:2], -1)[:, :, list(self.places)]


def differ_by_name(model: Model, truth: Model) -> bool:
    """Whether both states have names, and these do not agree place by place."""
    own, true = (list(state_meanings(one).values()) for one in (model, truth))
    return bool(own and true) and own != true


def by_name(model: Model, truth: Model) -> Pairing:
    """The elements that mean the same in both models, under the true one's labels."""
    true = {meaning: (place, label) for place, (label, meaning) in enumerate(state_meanings(truth).items())}
    pairs = [true.get(meaning, (0, None)) for meaning in state_meanings(model).values()]
    if not any(label for _, label in pairs):
        warnings.warn(
            f"No state is scored, because the estimator's ({', '.join(state_meanings(model))}) has no part "
            f"of the true one ({', '.join(state_meanings(truth))}). Pass a statistic that compares them.",
            FitWarning,
            stacklevel=2,
        )
    return Pairing(*zip(*pairs, strict=True))


def by_position(model: Model, shape: tuple[int, ...], size: int, labels: list[str]) -> Pairing:
    """A state of `shape` against a true one of `size` elements, which may have `labels`."""
    if math.prod(shape) != size:
        raise ValueError(
            f"The state of {type(model).__name__} has shape {shape}, unlike the true one, so their "
            "difference means nothing. Name the parts of both states, or pass a statistic that compares them."
        )
    return Pairing(tuple(range(size)), tuple(labels or element_labels("state", shape)))


def paired(model: Model, shape: tuple[int, ...], truth: Model, size: int, named_rows: bool) -> Pairing:
    """By name if both states have names. With `named_rows`, all estimators' rows take the true names."""
    own, true = state_meanings(model), state_meanings(truth)
    if own and true and named_rows:
        return by_name(model, truth)
    pairing = by_position(model, shape, size, list(true) * named_rows)
    if size > 1 and not ((own and true) or isinstance(model, type(truth)) or isinstance(truth, type(model))):
        warnings.warn(
            f"The states of {type(model).__name__} and {type(truth).__name__} are compared place by place, "
            "since they do not both have names. If the places differ in meaning, name the parts of both "
            "states, or pass a statistic that compares them.",
            FitWarning,
            stacklevel=2,
        )
    return pairing
