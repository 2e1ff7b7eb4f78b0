"""The pound/dollar volatility model in each peer: `python -m benchmarks.peers.volatility PEER TASK...`.

A task is `kind:particles:repeats`. Every filter resamples systematically at every step, in float64.
"""

import json
import math
import sys

import numpy as np

from benchmarks.harness import pound
from experiments.tools import timed

PHI, SIGMA, BETA = 0.9731, 0.1726, 0.6338
PHIS = np.linspace(0.9, 0.99, 256)
EXACT = -918.6585


def _jax_model(phi):
    import jax
    import jax.numpy as jnp

    def log_density(y, x):
        log_variance = x + 2 * math.log(BETA)
        return -0.5 * (math.log(2 * math.pi) + log_variance + y**2 * jnp.exp(-log_variance))

    def move(key, x):
        return phi * x + SIGMA * jax.random.normal(key, x.shape)

    return SIGMA / jnp.sqrt(1 - phi**2), move, log_density


def _smcx(phi, key, y, count, kind):
    import jax
    import smcx

    spread, move, log_density = _jax_model(phi)
    return smcx.bootstrap_filter(
        key,
        lambda key, n: spread * jax.random.normal(key, (n, 1)),
        move,
        lambda y, x: log_density(y[0], x[0]),
        y,
        count,
        resampling_threshold=2.0,
        store_history=False,
    ).marginal_loglik


def _cuthbert(phi, key, y, count, kind):
    import cuthbert
    import jax
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import autodiff, systematic

    spread, move, log_density = _jax_model(phi)
    resampling = systematic.resampling
    built = build_filter(
        lambda key: spread * jax.random.normal(key),
        lambda key, x, y: move(key, x),
        lambda before, x, y: log_density(y, x),
        count,
        autodiff.stop_gradient_decorator(resampling) if kind == "score" else resampling,
    )
    first, rest = jax.random.split(key)
    return cuthbert.filter(built, y, built.init_prepare(key=first), key=rest).log_normalizing_constant[-1]


def _runner(peer, kind, count):
    y = pound()
    if peer == "particles":
        import particles
        from particles import state_space_models as models

        model = models.Bootstrap(ssm=models.StochVol(mu=2 * math.log(BETA), rho=PHI, sigma=SIGMA), data=y)

        def once(seed):
            np.random.seed(seed)
            run = particles.SMC(fk=model, N=count, qmc=kind == "sqmc", ESSrmin=1.0, collect="off")
            run.run()
            return float(run.logLt)

        return once

    import jax

    jax.config.update("jax_enable_x64", True)

    def value(phi, key, y):
        return {"smcx": _smcx, "cuthbert": _cuthbert}[peer](phi, key, y, count, kind)

    if kind == "batch":
        batch = jax.jit(jax.vmap(value, (0, None, None)))
        return lambda seed: float(batch(PHIS, jax.random.key(seed), y).max())
    compiled = jax.jit(jax.grad(value) if kind == "score" else value)
    return lambda seed: float(compiled(PHI, jax.random.key(seed), y))


if __name__ == "__main__":
    found = {}
    for task in sys.argv[2:]:
        kind, count, repeats = task.split(":")
        found[f"{kind}:{count}"] = timed(_runner(sys.argv[1], kind, int(count)), int(repeats))
    print(json.dumps(found))
