"""Figures 1 to 10 and 16: stable densities, one series under four filters, and a Lévy flight."""

import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf
from experiments.mcculloch import figures
from experiments.mcculloch.simulations import FILTERS, LENGTH, model_at
from jaxfilter import distributions as dist

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
FIGURES = {"basic": 5, "adaptive": 6, "whisker-25": 7, "mixture": 10}


@eqx.filter_jit
def filtered(model, y, method, key):
    """The quantiles at `LEVELS`, and the effective sizes. Compiled, so that a lost filter does not warn."""
    result = jf.filter(model, y, method, key=key)
    return result.quantile(LEVELS), result.ess


@jax.jit
def _density(alpha, beta, x):
    return dist.Stable(alpha, beta).prob(x)


def example():
    """Shifts and errors. The paper chose its draw for an outlier in each, which are put in here."""
    drawn = jf.simulate(model_at(1.7), LENGTH, key=jax.random.key(0))
    states = np.asarray(drawn.states)
    shifts, errors = np.diff(states, prepend=states[0]), np.asarray(drawn.observations) - states
    shifts[52], errors[71] = -15.0, -15.0
    return shifts, errors


def run(out):
    x = np.linspace(-5, 5, 201)
    curves = {alpha: _density(alpha, 0.0, x) for alpha in (np.arange(9, 21) / 10).tolist()}
    out.figure("figure1", figures.densities, "Figure 1: symmetric stable densities", "alpha", x, curves)
    curves = {beta: _density(1.5, beta, x) for beta in (np.arange(-5, 6) / 5).tolist()}
    out.figure("figure2", figures.densities, "Figure 2: stable densities with alpha = 1.5", "beta", x, curves)

    shifts, errors = example()
    states = shifts.cumsum()
    y = states + errors
    out.figure("figure3", figures.pair, "Figure 3: stable errors", {"shift": shifts, "error": errors})
    out.figure("figure4", figures.pair, "Figure 4: the series", {"level": states, "observation": y})
    found = {name: filtered(model_at(1.7), y, FILTERS[name](100), jax.random.key(0)) for name in FIGURES}
    shown = {f"Figure {number}: {name}": found[name][0] for name, number in FIGURES.items()}
    out.figure("figures5-6-7-10", figures.filters, states, y, shown)
    out.figure("figure8", figures.effective_size, found["whisker-25"][1])
    out.figure("figure9", figures.half_ranges, found["whisker-25"][0])

    steps = dist.EllipticalStable(1.7, np.eye(2)).sample(1000, seed=jax.random.key(0))
    out.figure("figure16", figures.flight, np.cumsum(np.asarray(steps), axis=0))
