"""Filtered means for bearings-only tracking, by importance sampling over whole paths in NumPy.

It shares nothing with the filters and approximates no density. Given all true bearings, the distances are
jointly normal, but for the Jacobian of polar coordinates, and the state's mean is linear in the positions.
"""

import numpy as np
from scipy import special


def _joint(model, steps):
    """The mean and the covariance of all states, stacked."""
    length = len(steps)
    mean, root = np.zeros((length, 4)), np.zeros((length, 4, 4 + 2 * int(sum(steps[1:]))))
    mean[0], root[0, :, :4], used = model.initial_mean, np.diag(model.initial_scale), 4
    move, shock = np.kron([[1, 1], [0, 1]], np.eye(2)), float(model.sigma) * np.kron([[0.5], [1]], np.eye(2))
    for t in range(1, length):
        mean[t], root[t] = mean[t - 1], root[t - 1]
        for _ in range(int(steps[t])):
            mean[t], root[t] = move @ mean[t], move @ root[t]
            root[t, :, used : used + 2] = shock
            used += 2
    root = root.reshape(4 * length, -1)
    return mean.ravel(), root @ root.T


def _log_wrapped(error, scale):
    return np.log(np.sinh(scale) / (4 * np.pi * (np.sinh(scale / 2) ** 2 + np.sin(error / 2) ** 2)))


def _draw(y, scale, mean, precision, wide, count, rng):
    """Positions and their log weights. Bearing t is far from its observation with probability `wide[t]`."""
    length, scales = len(y), np.array([scale, np.sqrt(scale * 0.01), 0.01])
    chances = np.stack([1 - wide, wide / 2, wide / 2], axis=1)
    chosen = (rng.random((count, length, 1)) > np.cumsum(chances, axis=1)[:, :2]).sum(axis=2)
    errors = scales[chosen] * rng.standard_cauchy((count, length))
    proposal = np.log(np.sum(chances * np.exp(_log_wrapped(errors[..., None], scales)), axis=2))
    rays = np.stack([np.cos(y + errors), np.sin(y + errors)], axis=2)
    blocks = precision.reshape(length, 2, length, 2)
    along = sum(
        rays[:, :, None, a] * blocks[:, a, :, b] * rays[:, None, :, b] for a in (0, 1) for b in (0, 1)
    )
    pull = np.sum(rays * (precision @ mean).reshape(length, 2), axis=2)
    root, z = np.linalg.cholesky(along), rng.standard_normal((count, length))
    distances = np.linalg.solve(along, (pull + np.einsum("nij,nj->ni", root, z))[..., None])[..., 0]
    positions = (distances[..., None] * rays).reshape(count, -1)
    log_weights = (
        np.sum(_log_wrapped(errors, scale) - proposal + np.log(np.maximum(distances, 1e-300)), axis=1)
        + (np.sum(z**2, axis=1) - np.sum((positions - mean) @ precision * (positions - mean), axis=1)) / 2
        - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        + (np.linalg.slogdet(precision)[1] - length * np.log(2 * np.pi)) / 2
    )
    return positions, log_weights, np.abs(errors) > 10 * scale


def exact_filter(model, y, steps=None, count=4000, seed=0):
    """The log-likelihood, the filtered means, and the Monte Carlo variances of those means."""
    y, rng, scale = np.asarray(y), np.random.default_rng(seed), -np.log1p(-float(model.dispersion))
    mean, covariance = _joint(model, np.ones(len(y)) if steps is None else steps)
    means, variances, wide = [], [], np.zeros(0)
    for t in range(len(y)):
        seen, now = (4 * np.arange(t + 1)[:, None] + np.arange(2)).ravel(), 4 * t + np.arange(4)
        precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
        # A pilot run finds which observations may be outliers.
        wide = np.append(wide, 0.3)
        for size in (count // 4, count):
            positions, log_weights, far = _draw(y[: t + 1], scale, mean[seen], precision, wide, size, rng)
            weights = special.softmax(log_weights)
            wide = np.clip(weights @ far, 0.05, 0.9)
        states = mean[now] + (positions - mean[seen]) @ precision @ covariance[np.ix_(seen, now)]
        means.append(weights @ states)
        variances.append(weights**2 @ (states - means[-1]) ** 2)
    return special.logsumexp(log_weights) - np.log(count), np.array(means), np.array(variances)
