"""Calls whose sizes are too large, each with the word that its refusal must hold. Run it under a cap only."""

import json
import resource
import sys

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import distributions as dist
from jaxfilter import filters, models

HUGE, MEMORY, SECONDS = 10**12, 4 * 10**9, 300
KEY, LEVEL = jax.random.key(0), models.LocalLevel(1.0, 0.5)
Y, LONG = np.sin(np.arange(40.0)), np.sin(np.arange(20_000.0))
MANY, PRIORS = filters.Bootstrap(16_000_000), {"level_scale": dist.HalfNormal(1.0)}
VOLATILITY = models.StochasticVolatility(0.9, 0.3, 1.0)
LEARNING = {"priors": PRIORS, "fixed": "noise_scale", "key": KEY}


def ahead(horizon=2):
    return jf.forecast(LEVEL, Y, horizon=horizon)


BEYOND_A_LIMIT = [
    ("period", lambda: parts.Seasonal(86_400)),
    ("harmonics", lambda: parts.Seasonal(86_400, harmonics=40_000)),
    ("harmonics", lambda: parts.Periodic(24.0, harmonics=HUGE)),
    ("period", lambda: parts.ARIMA(seasonal=(0, 1, 1, 86_400))),
    ("orders", lambda: parts.ARIMA(seasonal=(100, 0, 0, 1000))),
    ("p must", lambda: parts.ARIMA(HUGE)),
    ("d must", lambda: parts.ARIMA(1, HUGE)),
    ("order", lambda: parts.VAR(9000, covariance=np.eye(500))),
    ("num_factors", lambda: parts.DynamicFactors(HUGE)),
    ("num_inputs", lambda: parts.Regression(HUGE)),
    ("period", lambda: models.Structural(*[parts.Seasonal(4000)] * 3)),
    ("past", lambda: jf.Reads(past=HUGE)),
    ("num_steps", lambda: dist.Simulated(lambda x, key: x, 1.0, num_steps=HUGE)),
    ("num_particles", lambda: filters.Whisker(HUGE)),
    ("num_iterations", lambda: filters.EIS(num_iterations=HUGE)),
    ("num_moves", lambda: jf.learners.SMC2(num_moves=HUGE)),
    ("length", lambda: jf.simulate(LEVEL, HUGE, key=KEY)),
    ("horizon", lambda: ahead(HUGE)),
    ("horizon", lambda: jf.online(LEVEL, Y).forecast(HUGE)),
    ("num_paths", lambda: jf.smooth(LEVEL, Y, key=KEY, num_paths=HUGE)),
    ("num_paths", lambda: ahead().sample(HUGE, key=KEY)),
    ("starts", lambda: jf.fit(LEVEL, Y, key=KEY, starts=HUGE)),
    ("num_samples", lambda: jf.sample_posterior(LEVEL, Y, num_samples=HUGE, **LEARNING)),
    ("num_chains", lambda: jf.sample_posterior(LEVEL, Y, num_chains=HUGE, **LEARNING)),
    ("num_replications", lambda: jf.study(LEVEL, length=10, num_replications=HUGE, key=KEY)),
    ("length", lambda: jf.study(LEVEL, length=HUGE, key=KEY)),
    ("lags", lambda: jf.diagnostics.autocorrelations(Y, HUGE)),
    ("num_bins", lambda: jf.diagnostics.pearson_test(Y**2, HUGE)),
    ("num_kernels", lambda: jf.fit_kernel_errors(LEVEL, Y, key=KEY, num_kernels=HUGE)),
]
BEYOND_THE_MEMORY = [
    ("keep_beliefs", lambda: jf.filter(LEVEL, np.sin(np.arange(1000.0)), MANY, key=KEY)),
    ("harmonics", lambda: parts.Seasonal(9000)),
    ("num_particles", lambda: jf.smooth(LEVEL, LONG, filters.Bootstrap(10**6), key=KEY)),
    (
        "num_particles",
        lambda: jf.iterated_filtering(VOLATILITY, Y, MANY, key=KEY, starts=1000),
    ),
    ("keep_beliefs", lambda: jf.learn(LEVEL, LONG, jf.learners.SMC2(10**6), keep_beliefs=True, **LEARNING)),
    ("num_members", lambda: jf.filter(LEVEL, LONG, filters.EnsembleKalman(10**6), key=KEY)),
    ("num_points", lambda: jf.filter(LEVEL, np.resize(Y, 10**6), filters.Grid(8192))),
    ("shorter series", lambda: jf.smooth(models.Structural(parts.Seasonal(365), parts.Noise()), LONG)),
    ("num_paths", lambda: jf.smooth(LEVEL, LONG, key=KEY, num_paths=10**7)),
    ("num_paths", lambda: ahead(1000).sample(10**8, key=KEY)),
    ("length", lambda: jf.simulate(LEVEL, 10**9, key=KEY)),
    ("length", lambda: jf.study(LEVEL, length=10**9, key=KEY)),
    ("num_samples", lambda: jf.sample_posterior(LEVEL, Y, num_samples=10**8, num_chains=100, **LEARNING)),
    ("past", lambda: jf.log_likelihood(Remembering(1.0, 0.5), np.resize(Y, 10**6))),
    ("order", lambda: models.QuantileAutoregression.lagged(np.resize(Y, 10**6), 10**4)),
]


class Remembering(models.LocalLevel):
    reads = jf.Reads(past=10**5, fill=0.0)

    def observation(self, x, u):
        return dist.Normal(x + u.past.mean(), self.noise_scale)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    for word, call in globals()[sys.argv[1]]:
        try:
            outcome = f"no refusal: {type(call())}"
        except Exception as error:
            outcome = f"{'refused' if isinstance(error, ValueError) else repr(type(error))}: {error}"
        print(json.dumps([word, outcome[:400]]), flush=True)
