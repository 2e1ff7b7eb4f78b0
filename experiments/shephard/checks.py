"""Table 3, the filtered series of Figures 8 and 9, and the year-ahead forecasts of Figure 11."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from experiments.replications import replicated
from experiments.shephard.setting import IN_SAMPLE, paper_constant, quarterly_inflation
from jaxfilter.diagnostics import box_pierce_test, cumulative_log_likelihood_difference, residuals
from jaxfilter.filters import MixtureKalman
from jaxfilter.models import MartingaleLocalLevel, StockWatson

# The paper's log-likelihood and four Box-Pierce statistics, to 2004 and to 2012.
ROWS = (
    (MartingaleLocalLevel(0.31, 0.23), "81.6 44.7 14.9 43.5 10.3", "66.0 36.0 14.0 43.7 9.7"),
    (MartingaleLocalLevel(0.0, 0.27), "80.7 45.9 14.3 42.2 10.4", "62.2 37.9 14.8 41.6 10.9"),
    (MartingaleLocalLevel(0.61, 0.0), "76.1 40.9 11.6 43.1 9.4", "54.4 39.9 24.8 41.6 14.4"),
    (StockWatson(0.49, 0.21), "80.6 43.6 13.9 43.9 10.0", "65.8 35.6 12.9 44.3 9.3"),
    (StockWatson(0.0, 0.39), "72.4 40.8 13.9 42.1 12.4", "57.4 34.9 13.3 43.3 12.2"),
    (StockWatson(0.61, 0.0), "75.9 42.1 11.7 43.9 10.0", "54.1 40.1 25.2 41.7 14.6"),
    (MartingaleLocalLevel(0.26, 0.23, 0.28), "81.8 45.1 14.9 43.2 9.6", "65.6 35.4 13.8 43.1 9.1"),
    (StockWatson(0.44, 0.21, 0.49), "81.4 44.2 14.4 43.1 9.8", "65.4 35.7 12.9 43.5 8.7"),
    (MartingaleLocalLevel(0.0, 0.0), "14.5 55.1 57.7 52.2 62.4", "-14.8 59.2 115 64.5 144"),
)


@eqx.filter_jit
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


def _increments(trial):
    return jf.filter(
        trial.model, trial.observations, trial.method, key=trial.key, keep_beliefs=False
    ).increments


def table3(sizes):
    y, method = quarterly_inflation(), MixtureKalman(sizes.table_particles)
    key = jax.random.fold_in(jax.random.key(0), 0)
    smaller = MixtureKalman(min(sizes.table_particles, 5000))
    print("log L (its standard error); Box-Pierce of v, |v|, U and 2|U - 1/2| at 20 lags")
    for model, *published in ROWS:
        increments = replicated(model, y, method, sizes.table_runs, _increments)
        # The first innovation is left out: under the prior of (48) it is near 15, and would swamp the others.
        v = _mean_innovations(model, y, smaller, key).at[0].set(jnp.nan)
        checks = residuals(model, y, smaller, key=key)
        print(type(model).__name__, *(f"{name}={value:g}" for name, value in model.params.items()))
        for end, length, paper in zip((2004, 2012), (IN_SAMPLE, len(y)), published, strict=True):
            totals = increments[:, :length].sum(axis=1) + paper_constant(y[:length])
            series = (v, np.abs(v), checks.pit[1:], checks.reflected[1:])
            tests = " ".join(f"{box_pierce_test(s[: length - 1], 20).statistic:5.1f}" for s in series)
            error = totals.std(ddof=1) / np.sqrt(len(totals))
            print(f"  to {end}: {totals.mean():5.1f} ({error:.2f}) {tests}  (paper: {paper})")


def series(sizes):
    y, method, key = quarterly_inflation(), MixtureKalman(sizes.table_particles), jax.random.key(0)
    model = MartingaleLocalLevel(0.27, 0.23)
    result = jf.filter(model, y, method, key=key)
    linear = jf.filter(MartingaleLocalLevel(0.0, 0.0), y, method, key=key, keep_beliefs=False)
    gain = cumulative_log_likelihood_difference(result, linear)
    points = {
        name: found.quantile([0.1, 0.5, 0.9])
        for name, found in model.series(result).items()
        if name != "level"
    }
    print(
        "Filtered 10/50/90% points in the last quarter of",
        *points,
        "and the gain over the linear model",
        sep=", ",
    )
    for t in range(14, len(y), 20):
        print(
            1947 + (t + 1) // 4,
            *("  {:.2f} {:.2f} {:.2f}".format(*p[t]) for p in points.values()),
            f"  {gain[t]:.1f}",
        )


def forecasts(sizes):
    y, method = quarterly_inflation(), MixtureKalman(sizes.table_particles)
    print("Sum of absolute errors of the forecasts four quarters ahead, from 2005")
    for model in (ROWS[i][0] for i in (0, 1, 2, 8)):
        # The level is a martingale, so its filtered mean is the forecast at every horizon.
        level = jf.filter(model, y, method, key=jax.random.key(0), keep_beliefs=False).mean[:, 0]
        errors = y[IN_SAMPLE:] - level[IN_SAMPLE - 4 : -4]
        print(f"  theta_q={model.theta_q:g} theta_sigma={model.theta_sigma:g}: {np.abs(errors).sum():.2f}")
