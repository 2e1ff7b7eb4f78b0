"""Table 3 and Figure 10: likelihoods and diagnostics, to 2004 and to 2012."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from experiments.replications import replicated
from experiments.shephard import figures
from experiments.shephard.linear import exact_outlook
from experiments.shephard.setting import (
    IN_SAMPLE,
    MODELS,
    adjusted_inflation,
    extended,
    general,
    paper_constant,
)
from experiments.tables import mean_of, single
from jaxfilter.diagnostics import autocorrelations, box_pierce_test, residuals
from jaxfilter.filters import MixtureKalman

_MOST_FOR_DIAGNOSTICS = 5000


def _mean_innovations(model, y, method, key):
    """Equation (66). It averages each Kalman filter's innovation; `residuals` takes the mixture's."""
    beliefs = jf.filter(model, y, method, key=key).beliefs

    def innovation(item):
        belief, value, key = item
        noise = (
            model.latent_transition(jnp.zeros(2), None).sample(len(belief.loc), key)[:, 0]
            + belief.latent[:, 0]
        )
        spread = belief.covariance[:, 0, 0] + jnp.exp(belief.latent.sum(axis=1)) + jnp.exp(noise)
        return belief.weights @ ((value - belief.loc) / jnp.sqrt(spread))

    earlier = jax.tree.map(lambda rows: rows[:-1], beliefs)
    return jax.lax.map(innovation, (earlier, y[1:], jax.random.split(key, len(y) - 1)))


@eqx.filter_jit
def _diagnostics(model, y, method, key):
    """v, |v|, U and 2|U - 1/2|, from the second observation on."""
    # The first innovation is left out: under the prior of (48) it is near 15, and would swamp the others.
    v = _mean_innovations(model, y, method, key).at[0].set(jnp.nan)
    checks = residuals(model, y, method, key=key)
    return jnp.stack([v, jnp.abs(v), checks.pit[1:], checks.reflected[1:]], axis=1)


def diagnostics(model, y, particles, runs):
    method = MixtureKalman(particles)
    return {"series": np.stack([_diagnostics(model, y, method, jax.random.key(k)) for k in range(runs)], -1)}


def _totals(trial):
    result = jf.filter(trial.model, trial.observations, trial.method, key=trial.key, keep_beliefs=False)
    return jnp.stack([result.increments[:IN_SAMPLE].sum(), result.increments.sum()])


def _constants(y):
    return np.array([paper_constant(y[:IN_SAMPLE]), paper_constant(y)])


def likelihoods(out, y, sizes):
    """By model, each run's log-likelihoods to 2004 and to the end, without the constants."""
    found, method = {}, MixtureKalman(sizes.table_particles)
    for kind in dict.fromkeys(map(type, MODELS.values())):
        own = {name: general(model) for name, model in MODELS.items() if type(model) is kind}
        first, grid = next(iter(own.values())), [model.params for model in own.values()]
        checkpoint = out.checkpoint("table3", kind.__name__, sizes.table_particles)
        runs = replicated(first, y, method, sizes.table_runs, _totals, grid=grid, checkpoint=checkpoint)
        found |= dict(zip(own, np.split(runs, len(own), axis=1), strict=True))
    return {name: runs + _constants(y) for name, runs in found.items()}


def linear_rows():
    for name, y in {
        "linear, exact": extended(),
        "linear, exact, adjusted prices": adjusted_inflation(),
    }.items():
        before, after = exact_outlook(y.to_numpy())["increments"].cumsum()[[IN_SAMPLE - 1, -1]] + _constants(
            y
        )
        cells = (
            (2004, "log-likelihood", before),
            (2012, "log-likelihood", after),
            (2012, "added", after - before),
        )
        yield from ({"model": name, "end": end, "quantity": q, **single(value)} for end, q, value in cells)


def table3(out, sizes):
    dates, y = extended().index, extended().to_numpy()
    totals = likelihoods(out, y, sizes)
    particles, rows, shown = min(sizes.table_particles, _MOST_FOR_DIAGNOSTICS), [], {}
    for name, model in MODELS.items():
        series = out.kept(diagnostics, general(model), y, particles, min(sizes.table_runs, 4))["series"]
        for end, length, total in zip((2004, 2012), (IN_SAMPLE, len(y)), totals[name].T, strict=True):
            cells = {"log-likelihood": total}
            if end == 2012:
                cells["added"] = total - totals[name][:, 0]
            for i, kind in enumerate(figures.DIAGNOSTICS):
                cells[f"BP {kind}"] = box_pierce_test(series[: length - 1, i], 20).statistic
            rows += [{"model": name, "end": end, "quantity": q, **mean_of(v)} for q, v in cells.items()]
        shown[name] = series[..., 0], np.asarray(autocorrelations(series[..., 0], 20))
    title = f"Table 3: log-likelihoods from {sizes.table_particles} particles, and Box-Pierce statistics"
    out.table("table3", title, [*rows, *linear_rows()])
    out.figure("figure10", figures.diagnostics, dates[1:], {n: shown[n] for n in ("martingale", "linear")})
