"""Importance weights on the host: their effective size, their tail, and equally weighted draws."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

# Beyond this tail index averages converge too slowly to trust (Vehtari and others 2024)...
HEAVY_TAIL = 0.7
# ...unless the weights are so even that the largest is below this multiple of their mean.
_HARMLESS = 10.0

LogWeights = Float[np.ndarray, " n"]


def effective_size(log_weights: LogWeights) -> float:
    """Kish's effective number of draws; zero if no draw has any weight."""
    return float(1 / np.sum(softmax(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def tail_index(log_weights: LogWeights) -> float:
    """The shape of a generalised Pareto law for the largest weights; NaN if they are too few or all alike.

    The weights have a variance below 0.5, and a mean below 1. The estimate is that of Zhang and Stephens
    (2009), shrunk towards 0.5 as in Vehtari and others (2024).
    """
    count = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if count < 5 or not np.isfinite(log_weights).any():
        return math.nan
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - np.max(log_weights))
    excess = largest[1:] - largest[0]
    if (quartile := excess[int(count / 4 + 0.5) - 1]) <= 0:
        return math.nan
    size = 30 + math.isqrt(count)
    rates = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))


def is_heavy(log_weights: LogWeights) -> bool:
    """Whether a few draws stand for a region that the proposal hardly reaches."""
    uneven = softmax(log_weights).max() * len(log_weights) > _HARMLESS
    return bool(uneven and not tail_index(log_weights) <= HEAVY_TAIL)


def resampled(log_weights: LogWeights, count: int, random: np.random.Generator) -> Int[np.ndarray, " count"]:
    """Systematic resampling. Copies stay side by side, where they count as autocorrelation."""
    totals = np.cumsum(softmax(log_weights))
    return np.searchsorted(totals, totals[-1] * (np.arange(count) + 1 - random.random()) / count)
