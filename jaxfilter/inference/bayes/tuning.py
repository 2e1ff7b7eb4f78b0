"""Tunes a random-walk proposal during warm-up, from all chains together."""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

# The shares of the warm-up at which the proposal's shape is estimated anew, from the latest draws.
_RESHAPE_AT = (0.1, 0.2, 0.3, 0.45, 0.65, 0.85)


class Tuner:
    """The proposal is `vector + factor @ noise`: a shape from the draws, and a size from the acceptances."""

    def __init__(self, scales: Float[np.ndarray, " k"], chunks: int) -> None:
        self._covariance, self._log_size = np.diag(scales**2), 0.0
        self._reshape_at = {round(share * chunks) for share in _RESHAPE_AT}
        self._draws: list[np.ndarray] = []
        self._moves = self._since_reshape = 0

    @property
    def factor(self) -> Float[np.ndarray, "k k"]:
        """The proposal's Cholesky factor; at size 1, the best for a normal posterior."""
        scales = np.sqrt(np.diag(self._covariance))
        correlations = self._covariance / np.outer(scales, scales) + 1e-10 * np.eye(len(scales))
        size = 2.38 / math.sqrt(len(scales)) * math.exp(self._log_size)
        return size * scales[:, None] * np.linalg.cholesky(correlations)

    def observe(
        self, draws: Float[np.ndarray, "iteration chain k"], accepted: np.ndarray, noise: float
    ) -> None:
        """Take in one chunk. `noise` is the deviation of the log-likelihood estimate."""
        self._draws.append(draws)
        self._moves += int(accepted.sum())
        self._since_reshape += 1
        # Noise alone rejects proposals, however short; aiming above what it allows would shrink them away.
        ceiling = max(2 * ndtr(-noise / math.sqrt(2)), 0.05)
        target = (0.234 + 0.2 / draws.shape[-1]) * math.sqrt(ceiling) * min(1.0, 2 * math.sqrt(ceiling))
        self._log_size += 2 * (accepted.mean() - target) / math.sqrt(self._since_reshape)
        size = draws.shape[-1]
        if len(self._draws) in self._reshape_at and self._moves > size:
            recent = np.concatenate(self._draws[len(self._draws) // 2 :])
            centred = (recent - recent.mean(axis=0)).reshape(-1, size)
            trust = self._moves / (self._moves + 2 * size)
            previous = self._covariance * math.exp(2 * self._log_size)
            self._covariance = trust * centred.T @ centred / len(centred) + (1 - trust) * previous
            self._log_size, self._moves, self._since_reshape = 0.0, 0, 0
