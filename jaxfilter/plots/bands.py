"""A median with credible bands over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_COLOUR = "#1f5fa8"


def new_axes() -> "Axes":
    """Axes on a figure of their own, which needs no display."""
    from matplotlib.figure import Figure

    axes = Figure(figsize=(8, 4), dpi=150, layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.01)
    return axes


def draw_bands(axes: "Axes", times: Any, quantiles: Float[np.ndarray, "time 5"], label: str) -> None:
    """Draw the median and the central 50% and 90% bands from the quantiles at `LEVELS`."""
    axes.plot(times, quantiles[:, 2], color=_COLOUR, linewidth=1.4, label=f"{label}, median")
    for low, high, alpha, name in ((1, 3, 0.3, "50% band"), (0, 4, 0.15, "90% band")):
        axes.fill_between(
            times, *quantiles.T[[low, high]], color=_COLOUR, alpha=alpha, linewidth=0, label=name
        )
