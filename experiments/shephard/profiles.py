"""The likelihood profiles of Figures 2, 3 and 5 to 7, as quantiles over repeated runs."""

import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf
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


@eqx.filter_jit
def _repeat(model, y, method, keys):
    return jax.lax.map(lambda key: jf.log_likelihood(model, y, method, key=key), keys)


def profiles(sizes):
    y, count = quarterly_inflation()[:IN_SAMPLE], sizes.profile_points
    keys = jax.random.split(jax.random.key(0), sizes.profile_runs)
    for figure, model, name in PROFILES:
        print(f"{figure}: {name} in {model!r}; 10/50/90% points for M in {sizes.profile_particles}")
        for value in np.linspace(-0.9, 0.9, count) if name == "rho" else np.geomspace(0.02, 1.28, count):
            runs = [
                _repeat(model.replace(**{name: value}), y, MixtureKalman(m), keys)
                for m in sizes.profile_particles
            ]
            rows = np.quantile(runs, [0.1, 0.5, 0.9], axis=1).T + paper_constant(y)
            print(f"  {value:6.3f}", *("  {:6.1f} {:6.1f} {:6.1f}".format(*row) for row in rows))
