"""Tables 1 and 2, Figure 4, the posterior means behind Table 3, and a fit by gradient."""

import warnings

import jax
import numpy as np

import jaxfilter as jf
from experiments.replications import replicated
from experiments.shephard import figures
from experiments.shephard.setting import MODELS, in_sample, paper_constant, priors
from experiments.tables import mean_of, single
from jaxfilter.filters import MixtureKalman
from jaxfilter.models import MartingaleLocalLevel, StockWatson

_SUMMARIES = {
    "10%": lambda draws: np.quantile(draws, 0.1),
    "50%": np.median,
    "90%": lambda draws: np.quantile(draws, 0.9),
    "mean": np.mean,
    "deviation": np.std,
}


def chain(model, y, particles, samples, seed):
    """One chain, and its effective sizes. A parameter that starts at zero stays there, except `rho`."""
    fixed = [name for name, value in model.params.items() if value == 0 and name != "rho"]
    with warnings.catch_warnings(action="ignore", category=jf.FitWarning):  # The chains are judged together.
        posterior = jf.sample_posterior(
            model, y, MixtureKalman(particles), key=jax.random.key(seed), priors=priors(model), fixed=fixed,
            num_chains=1, num_samples=samples, num_warmup=max(100, samples // 10),
        )  # fmt: skip
    draws = [draws[0] for draws in posterior.samples.values()]
    return {"names": list(posterior.samples), "draws": draws, "ess": list(posterior.ess.values())}


def summaries(chains):
    """As in the paper, each is the average over chains. Their spread gives its error."""
    for i, name in enumerate(chains[0]["names"]):
        cells = {quantity: [rule(one["draws"][i]) for one in chains] for quantity, rule in _SUMMARIES.items()}
        cells["IAC"] = [one["draws"].shape[1] / one["ess"][i] for one in chains]
        if i == 1:
            cells["correlation"] = [np.corrcoef(one["draws"])[0, 1] for one in chains]
        yield from ({"parameter": str(name), "quantity": q, **mean_of(values)} for q, values in cells.items())


def _table(out, name, title, models, counts, sizes):
    found = {
        (label, m): [out.kept(chain, model, in_sample(), m, sizes.samples, k) for k in range(sizes.chains)]
        for label, model in models.items()
        for m in counts
    }
    rows = [{"model": n, "M": m} | row for (n, m), chains in found.items() for row in summaries(chains)]
    out.table(name, f"{title}, from {sizes.chains} chains of {sizes.samples}", rows)
    return found


def table1(out, sizes):
    models = {"martingale": MartingaleLocalLevel(0.3, 0.2), "Stock-Watson": StockWatson(0.4, 0.2)}
    found = _table(out, "table1", "Table 1: posteriors", models, sizes.chain_particles, sizes)
    draws = {m: np.array([one["draws"] for one in found["martingale", m]]) for m in sizes.chain_particles}
    out.figure("figure4", figures.chains, draws)


def table2(out, sizes):
    models = {"martingale": MartingaleLocalLevel(0.3, 0.2, 0.0), "Stock-Watson": StockWatson(0.4, 0.2, 0.0)}
    _table(out, "table2", "Table 2: posteriors with a correlation", models, sizes.chain_particles, sizes)


def restricted(out, sizes):
    names = [name for name in MODELS if name.endswith("= 0")][: sizes.restricted_models]
    models = {name: MODELS[name] for name in names}
    _table(out, "restricted", "The restricted models of Table 3", models, sizes.chain_particles[-1:], sizes)


def fit(out, sizes):
    """Fit by gradient from a poor start, and compare with a grid, all judged by one larger filter."""
    y, judge = in_sample(), MixtureKalman(sizes.table_particles)
    method = MixtureKalman(min(1024, sizes.chain_particles[-1]))
    found = jf.fit(MartingaleLocalLevel(0.8, 0.6), y, method, key=jax.random.key(0))
    ratios, scales = np.linspace(0.1, 0.5, 5), np.linspace(0.15, 0.3, 4)
    grid = [dict(found.params), *({"theta_q": q, "theta_sigma": s} for q in ratios for s in scales)]
    runs = replicated(found.model, y, judge, sizes.table_runs, seed=1, grid=grid) + paper_constant(y)
    rows = []
    for point, i in {"fit": 0, "best on the grid": 1 + runs[:, 1:].mean(axis=0).argmax()}.items():
        cells = {name: single(value) for name, value in grid[i].items()} | {
            "log-likelihood": mean_of(runs[:, i])
        }
        rows += [{"point": point, "quantity": quantity} | cell for quantity, cell in cells.items()]
    out.table("fit", f"A fit by gradient with {method}, from (0.8, 0.6)", rows)
