"""Figures 2 and 4: quantile models of the three-month Treasury bill rate (section 4.2)."""

import jax
import pandas as pd

import jaxfilter as jf
from experiments.tools import data_file
from jaxfilter import distributions as dist
from jaxfilter.learning.learners import ParticleLearning, RelativeNormal
from jaxfilter.models import LatentMeanRate, QuantileAutoregression

PRIORS = {
    "intercept": RelativeNormal(0.096, 1.0, to="noise_scale"),
    "slope": RelativeNormal(0.98, 1.0, to="noise_scale"),
}
# The paper gives no priors for the latent mean, nor the law of its shocks.
LATENT_PRIORS = {
    "intercept": dist.Normal(0.0, 0.1),
    "phi": dist.Normal(0.5, 0.3),
    "state_scale": dist.SqrtInverseGamma(2, 0.02),
    "noise_scale": dist.SqrtInverseGamma(2, 0.02),
}


def rate():
    return pd.read_csv(data_file("us_tbill_monthly.csv"), index_col=0, parse_dates=True)["tbill_3m"]


def last(result):
    paths = {name: result.params[name] for name in result.model.params if name in result.params}
    return ", ".join(f"{name} {p.mean[-1]:.4f} ({p.variance[-1] ** 0.5:.4f})" for name, p in paths.items())


def autoregressions(particles):
    import statsmodels.api as sm

    y, lags = QuantileAutoregression.lagged(rate())
    print(f"Figure 2: posterior mean (deviation) of the quantile autoregression, N = {particles}")
    for tau in (0.25, 0.5, 0.75):
        model, method = QuantileAutoregression(0.0, 1.0, 0.5, tau=tau), ParticleLearning(particles)
        result = jf.learn(
            model, y, method, key=jax.random.key(0), inputs=lags, priors=PRIORS, fixed=["noise_scale"]
        )
        intercept, slope = sm.QuantReg(y.to_numpy(), sm.add_constant(lags)).fit(tau).params
        print(f"  tau {tau:<5}{last(result)}   statsmodels {intercept:.4f}, {slope:.4f}", flush=True)


def latent_means(particles):
    y, lags = LatentMeanRate.lagged(rate()["1954":"2002"])
    print(f"Figure 4: posterior mean (deviation) with a latent mean, 1954 to 2002, N = {particles}")
    for tau in (0.2, 0.5, 0.8):
        model, method = (
            LatentMeanRate(0.0, 0.5, 0.1, 0.1, tau=tau, shock=jf.errors.Laplace()),
            ParticleLearning(particles, adapt=True),
        )
        result = jf.learn(model, y, method, key=jax.random.key(0), inputs=lags, priors=LATENT_PRIORS)
        print(f"  tau {tau:<5}{last(result)}, least effective size {result.ess.min():.0f}", flush=True)
