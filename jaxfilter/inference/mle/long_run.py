"""The covariance of a sum of scores that are serially correlated, as those of a wrong model are.

It is the estimator of Andrews and Monahan (1992): a first-order vector autoregression takes out most of the
correlation, and the quadratic spectral kernel, with the bandwidth of Newey and West (1994), sums the rest.
"""

import numpy as np
from jaxtyping import Float

# With fewer times than this for each score, an autoregression adds more noise than it removes bias.
_TIMES_NEEDED = 20
_MOST_PERSISTENT = 0.97


def long_run_covariance(scores: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "m m"]:
    """The covariance of the sum of the rows. Rows of zeros, as at missing times, are passed over."""
    scores = scores[scores.any(axis=1)]
    if len(scores) < 3:
        return scores.T @ scores
    white, root = _standardised(scores - scores.mean(axis=0))
    length, size = white.shape
    if length >= _TIMES_NEEDED * size:
        left, sizes, right = np.linalg.svd(np.linalg.lstsq(white[:-1], white[1:], rcond=None)[0])
        matrix = left * np.minimum(sizes, _MOST_PERSISTENT) @ right
        white, root = white[1:] - white[:-1] @ matrix, np.linalg.solve(np.eye(size) - matrix, root)
    return root.T @ _kernel_sum(white) @ root * length / len(white)


def _standardised(rows: Float[np.ndarray, "time m"]) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns, and the matrix that turns them back into the rows."""
    left, sizes, right = np.linalg.svd(rows, full_matrices=False)
    kept = sizes > 1e-10 * sizes.max(initial=0.0)
    return left[:, kept], sizes[kept, None] * right[kept]


def _bandwidth(rows: Float[np.ndarray, "time m"]) -> float:
    """The rule of Newey and West, for all columns together. It looks at several lags: those of a variance's
    score are each small, but die out slowly."""
    white = _standardised(rows)[0]
    lags = np.arange(1, min(int(4 * (len(rows) / 100) ** (2 / 25)), len(rows) - 1) + 1)
    products = np.array([white[lag:].T @ white[:-lag] + white[:-lag].T @ white[lag:] for lag in lags])
    heights, axes = np.linalg.eigh(np.eye(white.shape[1]) + products.sum(axis=0))
    axes = axes / np.sqrt(np.maximum(heights, 0.25))
    # Chance alone adds to the spectrum's curvature for each pair of columns, so the mean is over pairs.
    roughness = np.mean((axes.T @ np.tensordot(lags**2, products, 1) @ axes) ** 2) if white.size else 0.0
    return 1.3221 * float(roughness * len(rows)) ** 0.2


def _kernel_sum(rows: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "m m"]:
    """The sum of the rows' products at all lags, weighted by the kernel."""
    z = 1.2 * np.pi * np.arange(1, len(rows)) / max(_bandwidth(rows), 1e-3)
    weights = 3 * (np.sin(z) / z - np.cos(z)) / z**2
    window = np.fft.rfft(np.concatenate([[1.0], weights, [0.0], weights[::-1]]))
    smoothed = np.fft.irfft(window[:, None] * np.fft.rfft(rows, 2 * len(rows), axis=0), axis=0)
    return rows.T @ smoothed[: len(rows)]
