"""What a user waits for: `python -m benchmarks.peers.waiting WORK` prints the processor seconds of its calls.

Each work imports what it needs and returns the calls to time, in turn. It runs on any release of jaxfilter.
"""

import json
import sys
import time
import warnings

import numpy as np

from benchmarks.harness import peak_memory


def _jaxfilter():
    import jax

    import jaxfilter as jf

    jax.config.update("jax_enable_x64", True)
    return jf, jax.random.key(0), jf.fit


def _first_and_warm(call, repeats=7):
    return {"first": [call], "warm": [call] * repeats}


def _nile():
    return np.loadtxt("jaxfilter/data/series/nile.csv", delimiter=",", skiprows=1, usecols=1)


def _monthly():
    rng = np.random.default_rng(0)
    slope, level, season, noise = rng.normal(size=(4, 192))
    pattern = np.tile(rng.normal(size=12), 16) + 0.1 * season.reshape(16, 12).cumsum(axis=0).ravel()
    return np.cumsum(0.03 * np.cumsum(slope) + 0.3 * level) + pattern + 0.5 * noise


def _returns(length):
    rng, x = np.random.default_rng(0), np.zeros(length)
    for t in range(1, length):
        x[t] = 0.97 * x[t - 1] + 0.17 * rng.normal()
    return 0.63 * np.exp(x / 2) * rng.normal(size=length)


def nile():
    (jf, _, fit), y = _jaxfilter(), _nile()
    model = jf.models.LocalLevel
    return _first_and_warm(lambda: fit(model, y).log_likelihood, 25)


def structural():
    (jf, _, fit), y = _jaxfilter(), _monthly()
    c = jf.components
    model = jf.models.Structural(c.Level(0.5), c.Slope(0.05), c.Seasonal(12, 0.1), c.Noise(0.5))
    return _first_and_warm(lambda: fit(model, y).log_likelihood)


def _statsmodels(y, **parts):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def fit():
        found = UnobservedComponents(y, use_exact_diffuse=True, **parts).fit(disp=False)
        return found.llf + 0 * found.bse[0]

    return _first_and_warm(fit)


def statsmodels_nile():
    return _statsmodels(_nile(), level="local level")


def statsmodels_structural():
    return _statsmodels(_monthly(), level="local linear trend", seasonal=12)


def volatility():
    (jf, _, fit), y = _jaxfilter(), _returns(1000)
    import jax.numpy as jnp

    from jaxfilter import distributions as dist

    class Volatility(jf.Model):
        phi: float = jf.param(jf.interval(-1, 1), default=0.9)
        sigma: float = jf.param(jf.positive, default=0.3)
        beta: float = jf.param(jf.positive, default=1.0)

        def initial(self):
            return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

        def transition(self, x, u):
            return dist.Normal(self.phi * x, self.sigma)

        def observation(self, x, u):
            return dist.Normal(0.0, self.beta * jnp.exp(x / 2))

    calls = _first_and_warm(lambda: fit(Volatility(), y).log_likelihood, 3)
    return calls | {"new length": [lambda: fit(Volatility(), y[:963]).log_likelihood]}


def stable():
    jf, _, fit = _jaxfilter()
    rng = np.random.default_rng(0)
    y = 0.2 * rng.normal(size=100).cumsum() + rng.standard_t(3, 100)
    return _first_and_warm(lambda: fit(jf.models.StableLocalLevel, y).log_likelihood, 1)


def eis():
    (jf, key, fit), y = _jaxfilter(), _returns(100)
    model = jf.models.StochasticVolatility(0.95, 0.2, 0.6)
    return _first_and_warm(lambda: fit(model, y, jf.filters.EIS(), key=key).log_likelihood, 1)


def stable_regression():
    jf, key, fit = _jaxfilter()
    model = jf.models.StableRegression(1.8, 0.0, 0.5, drift_scale=[0.1, 0.1], initial_scale=1.0)
    inputs = np.random.default_rng(1).standard_normal((200, 2))
    y = jf.simulate(model, 200, key=key, inputs=inputs).observations
    return {"first": [lambda: fit(model, y, key=key, inputs=inputs).log_likelihood]}


def _study(make, length, count):
    jf, key, _ = _jaxfilter()
    return {"first": [lambda: jf.study(make(jf), length, key=key, num_replications=count)["failures"].max()]}


def heavy_tailed_study():
    def make(jf):
        from jaxfilter import distributions as dist

        class Level(jf.Model):
            level_scale: float = jf.param(jf.positive, default=0.5)
            noise_scale: float = jf.param(jf.positive, default=1.0)

            def initial(self):
                return dist.Diffuse()

            def transition(self, x, u):
                return dist.Normal(x, self.level_scale)

            def observation(self, x, u):
                return dist.StudentT(4.0, x, self.noise_scale)

        return Level()

    return _study(make, 60, 40)


def volatility_study():
    return _study(lambda jf: jf.models.StochasticVolatility(0.9731, 0.1726, 0.6338), 1000, 500)


def read(path):
    import jaxfilter as jf

    return {"first": [lambda: jf.data.read_series(path).sum()]}


def pandas_read(path):
    import pandas as pd

    return {"first": [lambda: pd.read_csv(path, index_col="date", parse_dates=True)["y"].sum()]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    calls = globals()[sys.argv[1]](*sys.argv[2:])
    found = {"imports": time.process_time()}
    for name, repeats in calls.items():
        seconds = []
        for call in repeats:
            start, clock = time.process_time(), time.perf_counter()
            answer = float(call())
            seconds.append((time.process_time() - start, time.perf_counter() - clock))
        found[name], found[f"{name} elapsed"] = np.median(seconds, axis=0)
        found.setdefault("answer", answer)
    print(json.dumps(found | {"process": found["imports"] + found["first"], "memory": peak_memory()}))
