"""Studies that are computed otherwise today than in the first release, which wrote their checkpoints."""

from pathlib import Path

import jax

import jaxfilter as jf

SAMPLES = Path(__file__).parent / "checkpoint-v1-troubled"
NAMES = ("penalised", "doubted", "whisker")


def troubled_study(name, **changes):
    settings = {"key": jax.random.key(3), "num_replications": 3, "raw": True, "devices": 1} | changes
    if name == "penalised":
        truth = jf.models.ScalarLinear(None, 0.5, 1.0, 1.0, noise=jf.errors.Laplace())
        working = jf.models.ScalarLinear(None, 0.5, 1.0, 1.0, noise=jf.errors.UnknownMasses(7, span=(-3, 3)))
        estimator = jf.Estimator(model=working, fixed=["phi", "state_scale", "noise_scale"])
        return jf.study(truth, 120, {"masses": estimator}, std_errors=None, **settings)
    if name == "doubted":
        return jf.study(jf.models.StochasticVolatility(0.9995, 0.02, 1.0), 30, fit=False, **settings)
    model = jf.models.GeneralLocalLevel(*(jf.distributions.Cauchy(0.0, scale) for scale in (1.0, 0.3)))
    return jf.study(model, 30, jf.filters.Whisker(128), fit=False, **settings)
