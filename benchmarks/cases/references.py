"""The log-likelihood of each case in NumPy: by a grid, or by importance sampling with dense matrices."""

import numpy as np
from scipy import linalg, special, stats

from benchmarks.cases import models

_PAIRS = 5000


def _kernel(nodes, phi, sigma):
    return stats.norm.pdf(nodes[:, None], phi * nodes, sigma) * (nodes[1] - nodes[0])


def two_factors(model, y, inputs=None):
    """A grid over both factors. They move independently, so a step is one product along each axis."""
    axes, kernels, masses = [], [], []
    for phi, sigma in zip(np.asarray(model.phi), np.asarray(model.sigma), strict=True):
        spread = sigma / np.sqrt(1 - phi**2)
        axes.append(np.linspace(-8 * spread, 8 * spread, int(24 * spread / sigma) + 8))
        kernels.append(_kernel(axes[-1], phi, sigma))
        masses.append(stats.norm.pdf(axes[-1], 0, spread) * np.diff(axes[-1])[0])
    precision, mass, total = np.exp(-float(model.mean) - np.add.outer(*axes)), np.outer(*masses), 0.0
    height = np.sqrt(precision / (2 * np.pi))
    for value in y:
        mass = mass * height * np.exp(-precision * value**2 / 2)
        total += np.log(mass.sum())
        mass = kernels[0] @ (mass / mass.sum()) @ kernels[1].T
    return total


def flat_rate(model, y, inputs=None):
    """A grid over the log rate. The first count only identifies it."""
    nodes = np.arange(-0.5, 4.5, 0.005)
    kernel, mass, sums = _kernel(nodes, 1.0, float(model.scale)), 1.0, []
    for chances in stats.poisson.pmf(y[:, None], np.exp(nodes)):
        sums.append(np.sum(mass * chances))
        mass = kernel @ (mass * chances) / sums[-1]
    return np.log(sums[1:]).sum()


def _paths(start, roots, matrices):
    """The mean of each state, and the matrix that gives its deviation from all the standard shocks."""
    ends = np.cumsum([root.shape[1] for root in roots])
    mean, loadings, found = np.asarray(start), np.zeros((len(start), ends[-1])), []
    for end, root, matrix in zip(ends, roots, [np.eye(len(start)), *matrices[1:]], strict=True):
        mean, loadings = matrix @ mean, matrix @ loadings
        loadings[:, end - root.shape[1] : end] = root
        found.append((mean, loadings))
    return map(np.array, zip(*found, strict=True))


def _sampled(mean, loadings, log_density, scoring):
    """The log of the mean density of signals `mean + loadings @ z`, from normal draws of z about its mode.

    `scoring` gives the density's gradient in the signals, and a root of its information about z.
    """
    mode = np.zeros(loadings.shape[1])
    for _ in range(200):
        gradient, root = scoring(mean + loadings @ mode)
        upper = linalg.cholesky(np.eye(len(mode)) + root.T @ root)
        step = linalg.cho_solve((upper, False), loadings.T @ gradient - mode)
        if np.abs(upper @ step).max() < 1e-8:
            break
        mode = mode + step / max(1.0, np.abs(step).max())
    else:
        raise RuntimeError("The reference found no mode.")
    noise = np.random.default_rng(0).standard_normal((len(mode), _PAIRS))
    shifts, logs = linalg.solve_triangular(upper, noise), []
    for z in (mode[:, None] + shifts, mode[:, None] - shifts):
        logs.append(log_density(mean[:, None] + loadings @ z) + np.sum(noise**2 - z**2, axis=0) / 2)
    return special.logsumexp(logs) - np.log(2 * _PAIRS) - np.log(np.diag(upper)).sum()


def van(model, y, law):
    roots = [np.eye(13), *[float(model.scale) * np.eye(13, 1)] * (len(y) - 1)]
    mean, loadings = _paths(models.VAN_START, roots, [models.VAN_MATRIX] * len(y))
    mean, loadings = mean[:, 0], loadings[:, 0] + loadings[:, 1] + law[:, None] * loadings[:, 12]
    return _sampled(
        mean,
        loadings,
        lambda signals: y @ signals - np.exp(signals).sum(axis=0) - special.gammaln(y + 1).sum(),
        lambda signal: (y - np.exp(signal), np.exp(signal / 2)[:, None] * loadings),
    )


def radar(model, y, gaps):
    matrices, noises = zip(*map(models.motion, gaps), strict=True)
    roots = [np.diag(models.TRACK_SPREAD), *np.linalg.cholesky(float(model.intensity) * np.array(noises[1:]))]
    mean, loadings = (part[:, :2] for part in _paths(model.start, roots, matrices))
    scales = np.array([models.RANGE_SCALE, models.BEARING_SCALE])
    circular = isinstance(model, models.CircularRadar)
    bearing = stats.vonmises(scales[1] ** -2) if circular else stats.norm(0, scales[1])

    def errors(signals):
        places = signals[::2] + 1j * signals[1::2]
        return y[:, :1] - np.abs(places), np.angle(np.exp(1j * y[:, 1:]) / places)

    def log_density(signals):
        distances, angles = errors(signals)
        return np.sum(stats.norm.logpdf(distances, 0, scales[0]) + bearing.logpdf(angles), axis=0)

    def scoring(signal):
        places = signal.reshape(-1, 2)
        distance = np.linalg.norm(places, axis=1, keepdims=True)
        slopes = np.stack([places / distance, places[:, ::-1] * [-1, 1] / distance**2], 1) / scales[:, None]
        gradient = np.einsum("ti,tij->tj", np.hstack(errors(signal[:, None])) / scales, slopes)
        return gradient.ravel(), (slopes @ loadings).reshape(len(signal), -1)

    return _sampled(mean.ravel(), loadings.reshape(mean.size, -1), log_density, scoring)


def distances_from_maximum(function, estimate, errors):
    """How far each number in `estimate` is from the maximum of `function`, in units of its `errors`.

    It takes one step of Newton's method, which is precise where the distances are small.
    """
    width, axes = 0.02, np.eye(len(estimate))

    def at(shift):
        return function(estimate + width * shift * errors)

    centre, up, down = at(0), np.array([*map(at, axes)]), np.array([*map(at, -axes)])
    bends = up + down - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.tril_indices(len(axes), -1), strict=True):
        both = at(axes[i] + axes[j]) + at(-axes[i] - axes[j]) - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return np.abs(width * np.linalg.solve(hessian, (up - down) / 2))
