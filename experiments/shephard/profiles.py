"""The likelihood profiles of Figures 2, 3 and 5 to 7, as quantiles over repeated runs."""

import numpy as np

from experiments.replications import replicated
from experiments.shephard.setting import IN_SAMPLE, paper_constant, quarterly_inflation
from jaxfilter.filters import MixtureKalman
from jaxfilter.models import MartingaleLocalLevel, StockWatson

PROFILES = (
    ("Figure 2", MartingaleLocalLevel(0.1, 0.25), "theta_q"),
    ("Figure 3", MartingaleLocalLevel(0.1, 0.25), "theta_sigma"),
    ("Figure 5", StockWatson(0.25, 0.25), "theta_level"),
    ("Figure 6", StockWatson(0.25, 0.25), "theta_noise"),
    ("Figure 7", MartingaleLocalLevel(0.18, 0.22, 0.0), "rho"),
    ("Figure 7", StockWatson(0.46, 0.16, 0.0), "rho"),
)


def profiles(sizes):
    y, count = quarterly_inflation()[:IN_SAMPLE], sizes.profile_points
    for figure, model, name in PROFILES:
        print(f"{figure}: {name} in {model!r}; 10/50/90% points for M in {sizes.profile_particles}")
        values = np.linspace(-0.9, 0.9, count) if name == "rho" else np.geomspace(0.02, 1.28, count)
        methods = [MixtureKalman(m) for m in sizes.profile_particles]
        runs = replicated(model, y, methods, sizes.profile_runs, grid={name: values})
        points = np.quantile(runs, [0.1, 0.5, 0.9], axis=0).T.reshape(count, len(methods), 3)
        for value, rows in zip(values, points + paper_constant(y), strict=True):
            print(f"  {value:6.3f}", *("  {:6.1f} {:6.1f} {:6.1f}".format(*row) for row in rows))
