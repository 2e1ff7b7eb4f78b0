"""A static factor analysis, for starting values."""

import numpy as np
from jaxtyping import Float

from jaxfilter.models.moments import scalar_series

_STEPS = 50
# Every noise starts with at least this share of its series' variance, and every factor with this eigenvalue.
_LEAST = 0.02


def factor_analysis(
    y: Float[np.ndarray, "time series"], count: int
) -> tuple[Float[np.ndarray, "series count"], Float[np.ndarray, " part"], Float[np.ndarray, "time part"]]:
    """The loadings, with a unit lower triangle on top; and the variances and estimates of factors and noises.

    It iterates principal factors on the moments about zero, each from the rows where both series are seen.
    """
    for column in y.T:
        scalar_series(column, "FactorVolatility")
    seen, spread = ~np.isnan(y), np.sqrt(np.nanmean(y**2, axis=0))
    standard = np.where(seen, y / spread, 0.0)
    moments = standard.T @ standard / np.maximum(seen.T @ seen.astype(float), 1)
    own = np.full(len(moments), 0.5)
    for _ in range(_STEPS):
        values, vectors = np.linalg.eigh(moments - np.diag(own))
        root = vectors[:, -count:] * np.sqrt(np.maximum(values[-count:], _LEAST))
        own = np.maximum(1 - np.sum(root**2, axis=1), _LEAST)
    root = root @ np.linalg.qr(root[:count].T)[0]

    # Each time's factors are their mean given the series that were seen then.
    weighted = seen[:, :, None] * root / own[:, None]
    precision = np.eye(count) + np.einsum("tik,il->tkl", weighted, root)
    factors = np.linalg.solve(precision, np.einsum("tik,ti->tk", weighted, standard)[..., None])[..., 0]
    noises = np.where(seen, standard - factors @ root.T, np.nan)
    factors[~seen.any(axis=1)] = np.nan

    lead = np.diagonal(root)
    lead = np.copysign(np.maximum(np.abs(lead), _LEAST), lead) * spread[:count]
    variances = np.concatenate([lead**2, own * spread**2])
    return root * spread[:, None] / lead, variances, np.hstack([factors * lead, noises * spread])
