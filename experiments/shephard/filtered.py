"""Figures 1, 8, 9 and 11: the filtered series, and the forecasts a year ahead."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from experiments.shephard import figures
from experiments.shephard.linear import exact_outlook
from experiments.shephard.setting import HORIZON, IN_SAMPLE, MODELS, extended
from experiments.tables import mean_of
from jaxfilter.filters import MixtureKalman
from jaxfilter.models import MartingaleLocalLevel


@eqx.filter_jit
def outlook(model, y, method, key):
    """The increments, and the mean and the deviation of each time's forecast `HORIZON` quarters ahead.

    The level is a martingale, and the variances are log-normal. This needs a model without `rho`.
    """
    result = jf.filter(model, y, method, key=key)
    noise = result.expectation(lambda x: jnp.exp(x[1])) * jnp.exp(HORIZON * model.theta_sigma**2 / 2)
    growth = jnp.exp(jnp.arange(HORIZON) * (model.theta_sigma**2 + model.theta_q**2) / 2).sum()
    shocks = result.expectation(lambda x: jnp.exp(x[1] + x[2])) * growth
    deviation = jnp.sqrt(result.variance[:, 0] + shocks + noise)
    return {"increments": result.increments, "mean": result.mean[:, 0], "deviation": deviation}


def series(out, sizes):
    y, method, key = extended(), MixtureKalman(sizes.table_particles), jax.random.key(0)
    model = MartingaleLocalLevel(0.27, 0.23)
    result = jf.filter(model, y, method, key=key)
    linear = exact_outlook(y.to_numpy())
    gain = np.cumsum(np.asarray(result.increments - linear["increments"]))
    derived = model.series(result)
    level = np.asarray(derived.pop("level").mean)
    points = {name: np.asarray(found.quantile([0.1, 0.5, 0.9])) for name, found in derived.items()}
    rows = [
        {"year": y.index[t].year, **{name: p[t, 1] for name, p in points.items()}, "gain": gain[t]}
        for t in range(14, len(y), 20)
    ]
    out.table(
        "series", "Figures 8 and 9: medians in the last quarter, and the gain over the linear model", rows
    )
    out.figure("figure1", figures.inflation, y, y.index[IN_SAMPLE])
    out.figure("figure8", figures.main_fit, y, level, points, gain)
    out.figure("figure9", figures.memory, y.index, points)


def forecasts(out, sizes):
    y, method, found, rows = extended(), MixtureKalman(sizes.table_particles), {}, []
    later, origins = y.iloc[IN_SAMPLE:], slice(IN_SAMPLE - HORIZON, -HORIZON)
    for name in ("martingale", "theta_q = 0", "linear", "theta_sigma = 0"):
        keys = map(jax.random.key, range(min(sizes.table_runs, 4)))
        if name == "linear":
            runs = [exact_outlook(y.to_numpy())]
        else:
            runs = [outlook(MODELS[name], y.to_numpy(), method, key) for key in keys]
        means, deviations = (np.array([run[part][origins] for run in runs]) for part in ("mean", "deviation"))
        rows.append({"model": name, **mean_of(np.abs(later.to_numpy() - means).sum(axis=1))})
        found[name] = means.mean(axis=0), deviations.mean(axis=0)
    out.table("forecasts", "Figure 11: the sum of absolute errors four quarters ahead, from 2005", rows)
    out.figure("figure11", figures.forecasts, later, found)
