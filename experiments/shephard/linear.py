"""The linear model, with its two constant variances integrated over their priors by quadrature.

A particle filter never renews a constant, so its few survivors give a likelihood that is far too low.
"""

import numpy as np
from scipy import special, stats

from experiments.shephard.setting import HORIZON, MODELS


def exact_outlook(y, nodes=200):
    """The increments, and the mean and the deviation of each time's forecast `HORIZON` quarters ahead."""
    model, logs = MODELS["linear"], np.linspace(-20, 4, nodes)
    first, second = (axis.ravel() for axis in np.meshgrid(np.exp(logs), np.exp(logs)))
    noise, weights = (
        model.initial_variance * first,
        first * stats.chi2.pdf(first, 1) * second * stats.chi2.pdf(second, 1),
    )
    shock, log_weights = noise * model.initial_ratio * second, np.log(weights / weights.sum())
    mean, variance, rows = np.full(len(noise), y[0]), noise, []
    for t, value in enumerate(y):
        if t:
            total = variance + shock + noise
            log_weights = log_weights + stats.norm.logpdf(value, mean, np.sqrt(total))
            gain = 1 - noise / total
            mean, variance = mean + gain * (value - mean), gain * noise
        weights = special.softmax(log_weights)
        centre = weights @ mean
        spread = weights @ ((mean - centre) ** 2 + variance + HORIZON * shock + noise)
        rows.append((special.logsumexp(log_weights), centre, np.sqrt(spread)))
    totals, means, deviations = np.transpose(rows)
    return {"increments": np.diff(totals, prepend=0), "mean": means, "deviation": deviations}
