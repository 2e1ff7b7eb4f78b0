"""Starting values that outliers do not move."""

import numpy as np
from jaxtyping import Float


def typical_size(values: Float[np.ndarray, " n"]) -> float:
    """The median size of the values other than zero, which is near the scale of a symmetric stable law."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def level_scales(values: Float[np.ndarray, " time"], alpha: float) -> tuple[float, float]:
    """Rough scales of a local level's noise and steps, if their `alpha`-th powers add up."""
    seen = values[~np.isnan(values)]
    lag = max(2, min(12, len(seen) // 4))
    near, far = (typical_size(seen[k:] - seen[:-k]) ** alpha for k in (1, lag))
    step = np.clip((far - near) / (lag - 1), 0.01 * near, 0.9 * near)
    return ((near - step) / 2) ** (1 / alpha), step ** (1 / alpha)
