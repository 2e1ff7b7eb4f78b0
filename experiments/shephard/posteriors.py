"""Tables 1 and 2, the posterior means behind Table 3, and a fit by gradient."""

import jax
import numpy as np

import jaxfilter as jf
from experiments.replications import replicated
from experiments.shephard.setting import IN_SAMPLE, paper_constant, priors, quarterly_inflation
from jaxfilter.filters import MixtureKalman
from jaxfilter.models import MartingaleLocalLevel, StockWatson


def _report(model, particles, sizes, published, fixed=()):
    y, method = quarterly_inflation()[:IN_SAMPLE], MixtureKalman(particles)
    posterior = jf.sample_posterior(
        model, y, method, key=jax.random.key(0), priors=priors(model), fixed=fixed,
        num_chains=sizes.chains, num_samples=sizes.samples, num_warmup=max(200, sizes.samples // 10),
    )  # fmt: skip
    noise = posterior.log_likelihood_error
    print(f"{type(model).__name__}, M = {particles}, log-likelihood deviation {noise:.2f}")
    for (name, draws), paper in zip(posterior.samples.items(), published, strict=True):
        points = " ".join(f"{value:6.3f}" for value in np.quantile(draws, [0.1, 0.5, 0.9]))
        print(
            f"  {name:<12} 10/50/90% {points}  mean {draws.mean():.3f}  sd {draws.std():.3f}  "
            f"IAC {draws.size / posterior.ess[name]:4.0f}  (paper: {paper})"
        )
    if len(posterior.samples) > 1:
        correlations = np.corrcoef([draws.ravel() for draws in posterior.samples.values()])
        print(f"  correlation of the thetas {correlations[0, 1]:.2f}")


def table1(sizes):
    for particles in sizes.chain_particles:
        _report(MartingaleLocalLevel(0.3, 0.2), particles, sizes, ["0.096 0.281 0.548", "0.145 0.232 0.333"])
        _report(StockWatson(0.4, 0.2), particles, sizes, ["0.299 0.482 0.713", "0.111 0.199 0.332"])


def table2(sizes):
    for particles in sizes.chain_particles:
        paper = ["0.081 0.254 0.528", "0.144 0.230 0.335", "-0.366 0.276 0.785"]
        _report(MartingaleLocalLevel(0.3, 0.2, 0.0), particles, sizes, paper)
        paper = ["0.270 0.436 0.668", "0.119 0.205 0.321", "-0.125 0.486 0.855"]
        _report(StockWatson(0.4, 0.2, 0.0), particles, sizes, paper)


def restricted(sizes):
    particles = sizes.chain_particles[-1]
    _report(MartingaleLocalLevel(0.0, 0.3), particles, sizes, ["mean 0.27"], ["theta_q"])
    _report(MartingaleLocalLevel(0.5, 0.0), particles, sizes, ["mean 0.61"], ["theta_sigma"])
    _report(StockWatson(0.0, 0.3), particles, sizes, ["mean 0.39"], ["theta_level"])


def fit(sizes):
    """Fit by gradient from a poor start, and compare with a grid, all judged by one larger filter."""
    y, judge = quarterly_inflation()[:IN_SAMPLE], MixtureKalman(sizes.table_particles)
    found = jf.fit(MartingaleLocalLevel(0.8, 0.6), y, key=jax.random.key(0))
    print(found.summary())
    grid = {"theta_q": np.linspace(0.1, 0.5, 5), "theta_sigma": np.linspace(0.15, 0.3, 4)}
    cells = replicated(found.model, y, judge, sizes.table_runs, seed=1, grid=grid).mean(axis=0).reshape(5, 4)
    reached = replicated(found.model, y, judge, sizes.table_runs, seed=1).mean()
    best = {
        name: round(float(grid[name][i]), 2)
        for name, i in zip(grid, np.unravel_index(cells.argmax(), cells.shape), strict=True)
    }
    shift = paper_constant(y)
    print(f"At the fit {reached + shift:.2f}; best on the grid {cells.max() + shift:.2f} at {best}")
