"""The likelihood profiles of Figures 2, 3 and 5 to 7, over repeated runs."""

import numpy as np

from experiments.replications import replicated
from experiments.shephard import figures
from experiments.shephard.setting import in_sample, paper_constant
from jaxfilter.filters import MixtureKalman
from jaxfilter.models import MartingaleLocalLevel, StockWatson

PROFILES = (
    (2, MartingaleLocalLevel(0.1, 0.25, 0.0), "theta_q"),
    (3, MartingaleLocalLevel(0.1, 0.25, 0.0), "theta_sigma"),
    (5, StockWatson(0.25, 0.25, 0.0), "theta_level"),
    (6, StockWatson(0.25, 0.25, 0.0), "theta_noise"),
    (7, MartingaleLocalLevel(0.18, 0.22, 0.0), "rho"),
    (7, StockWatson(0.46, 0.16, 0.0), "rho"),
)


def profiles(out, sizes):
    y, count, found, rows = in_sample(), sizes.profile_points, {}, []
    for number, model, name in PROFILES:
        values = np.linspace(-0.9, 0.9, count) if name == "rho" else np.geomspace(0.02, 1.28, count)
        kind, curves = type(model).__name__, {}
        for particles in sizes.profile_particles:
            checkpoint = out.checkpoint("profile", kind, name, particles, count)
            options = {"grid": {name: values}, "checkpoint": checkpoint}
            runs = replicated(model, y, MixtureKalman(particles), sizes.profile_runs, **options)
            curves[particles] = runs = runs + paper_constant(y)
            labels = {"figure": number, "model": kind, "parameter": name, "M": particles}
            for value, points in zip(values, np.quantile(runs, [0.1, 0.5, 0.9], axis=0).T, strict=True):
                rows.append(labels | {"value": value} | dict(zip(("10%", "50%", "90%"), points, strict=True)))
        found.setdefault(number, {})[kind] = name, values, curves
    out.table("profiles", f"Quantiles of the log-likelihood over {sizes.profile_runs} runs", rows)
    for number, models in found.items():
        out.figure(f"figure{number}", figures.profiles, number, models)
