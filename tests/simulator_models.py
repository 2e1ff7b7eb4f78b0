"""Simulators as a user would write them, with a likelihood that can be enumerated."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist

SIZE, DEATHS = 60, np.array([41.0, 37, 30, 20, 22, 12, np.nan, 9, 4, 6])


class Dying(jf.Model):
    """A population that only dies, in two sub-steps a period, and is counted with error."""

    risk: float = jf.param(jf.interval(0, 1), default=0.15)
    seen: float = jf.param(jf.positive, default=0.8)

    def initial(self):
        return self.transition(SIZE, None)

    def transition(self, x, u):
        return dist.Simulated(lambda alive, key: alive - self.deaths(alive, key), x, num_steps=2)

    def deaths(self, alive, key):
        return dist.Simulated.draw(dist.Binomial(alive, probs=self.risk), key)

    def observation(self, x, u):
        return dist.Poisson(self.seen * x + 0.1)


class Opaque(Dying):
    """The same law, from draws whose probabilities are not told."""

    def deaths(self, alive, key):
        return jnp.sum((jnp.arange(SIZE) < alive) & (jax.random.uniform(key, (SIZE,)) < self.risk))


def exact(risk, seen):
    counts = np.arange(SIZE + 1)
    moves, masses, total = (
        stats.binom.pmf(counts[None], counts[:, None], (1 - risk) ** 2),
        counts == SIZE,
        0.0,
    )
    for y in DEATHS:
        masses = masses @ moves * (1.0 if np.isnan(y) else stats.poisson.pmf(y, seen * counts + 0.1))
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total
