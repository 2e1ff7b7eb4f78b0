"""The boarding-school outbreak by IF2: `python -m benchmarks.peers.influenza pypomp|ours`.

Both run the same searches of a binomial SIR model with four sub-steps a day, in JAX's default float32, and
then evaluate where each ended. The processor seconds include imports and compilation.
"""

import json
import sys
import time
import warnings

import numpy as np

from experiments.tools import data_file

PARTICLES, ITERATIONS, STEP, COOLING, REPLICATIONS = 1024, 40, 0.1, 0.1, 8
STARTS = [(3.0, 0.3, 0.9), (1.5, 0.4, 0.7), (2.2, 0.7, 0.8), (2.6, 0.5, 0.6)]
NAMES, BOYS = ("beta", "gamma", "rho"), 763


def in_bed():
    return np.loadtxt(data_file("boarding_school_flu.csv"), delimiter=",", skiprows=1, usecols=1)


def our_model():
    import jax.numpy as jnp

    import jaxfilter as jf
    from jaxfilter import distributions as dist

    class Epidemic(jf.Model):
        beta: float = jf.param(jf.positive)
        gamma: float = jf.param(jf.positive)
        rho: float = jf.param(jf.interval(0, 1))

        def initial(self):
            return self.transition(jnp.array([BOYS - 1.0, 1.0]), None)

        def transition(self, x, u):
            return dist.Simulated(self.six_hours, x, num_steps=4)

        def six_hours(self, x, key):
            risks = -jnp.expm1(-jnp.stack([self.beta * x[1] / BOYS, self.gamma]) / 4)
            caught, mended = dist.Simulated.draw(dist.Binomial(x, probs=risks), key)
            return x + jnp.stack([-caught, caught - mended])

        def observation(self, x, u):
            return dist.Poisson(self.rho * x[1] + 1e-6)

    return Epidemic


def ours():
    import jax

    import jaxfilter as jf

    model = our_model()
    first, *others = (model(*start) for start in STARTS)
    settings = {"starts": others, "num_iterations": ITERATIONS, "cooling": COOLING, "key": jax.random.key(0)}
    fit = jf.iterated_filtering(first, in_bed(), jf.filters.Bootstrap(PARTICLES), **settings)
    return [fit.params[name] for name in NAMES]


def pypomp():
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp as pp
    from jax.scipy import special, stats

    def rinit(theta_, key, covars, t0):
        return {"well": BOYS - 1.0, "ill": 1.0}

    def rproc(X_, theta_, key, covars, t, dt):
        rates = jnp.stack([theta_["beta"] * X_["ill"] / BOYS, theta_["gamma"]])
        caught, mended = pp.random.fast_binomial(
            key, jnp.stack([X_["well"], X_["ill"]]), -jnp.expm1(-rates * dt)
        )
        return {"well": X_["well"] - caught, "ill": X_["ill"] + caught - mended}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.poisson.logpmf(Y_["in_bed"], theta_["rho"] * X_["ill"] + 1e-6)

    def mapped(positive, share):
        return lambda theta: {name: (share if name == "rho" else positive)(theta[name]) for name in NAMES}

    table = pd.DataFrame({"in_bed": in_bed()}, np.arange(1.0, 15.0))
    theta = pp.PompParameters([dict(zip(NAMES, start, strict=True)) for start in STARTS])
    scales = pp.ParTrans(mapped(jnp.log, special.logit), mapped(jnp.exp, special.expit))
    model = pp.Pomp(table, theta, ["well", "ill"], 0.0, rinit, rproc, dmeas=dmeas, par_trans=scales, nstep=4)
    # Its rate of cooling is the share left after 50 passes.
    steps = pp.RWSigma(dict.fromkeys(NAMES, STEP)).geometric_cooling(COOLING ** (50 / ITERATIONS))
    model.mif(PARTICLES, ITERATIONS, steps, key=jax.random.key(0))
    model.pfilter(PARTICLES, reps=REPLICATIONS, key=jax.random.key(1))
    best = model.results().sort_values("logLik").iloc[-1]
    return [float(best[name]) for name in NAMES]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    estimate = {"ours": ours, "pypomp": pypomp}[sys.argv[1]]()
    print(json.dumps({"estimate": estimate, "seconds": time.process_time()}))
