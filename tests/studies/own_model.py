"""Studies of models as a user would write them. Stored checkpoints hash this code, so never edit it.

`python -m tests.studies.own_model` writes the checkpoints that are missing.
"""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxfilter as jf
from jaxfilter import distributions as dist

SAMPLES = Path(__file__).parent / "checkpoint-v1-own-model"
BASE_RATE = 2.0


def rate(x):
    return BASE_RATE * jnp.exp(x)


class Counts(jf.Model):
    phi: float = jf.param(jf.interval(-1, 1))
    sigma: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.Poisson(rate(x))


class TwoFactorCounts(Counts):
    def initial(self):
        return dist.Normal(jnp.zeros(2), 0.5)

    def transition(self, x, u):
        return dist.Normal(jnp.array([self.phi, 0.2]) * x, self.sigma)

    def observation(self, x, u):
        return dist.Poisson(rate(x[0] + x[1]))


def own_study(name, **changes):
    """A study with no filter named: fits of a scalar state, or estimates of a vector state."""
    model, fit = {"scalar": (Counts(0.7, 0.5), True), "vector": (TwoFactorCounts(0.7, 0.3), False)}[name]
    settings = {"key": jax.random.key(3), "num_replications": 4, "fit": fit, "raw": True, "devices": 1}
    return jf.study(model, 40, **settings | changes)


if __name__ == "__main__":
    from tests.studies.own_model import own_study as importable

    jax.config.update("jax_enable_x64", True)
    for name in ("scalar", "vector"):
        if not (SAMPLES / name).exists():
            importable(name, checkpoint=SAMPLES / name).to_csv(SAMPLES / f"{name}.csv", index=False)
