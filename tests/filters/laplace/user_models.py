"""Models as users would write them, with small simulated series and independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist

SEASONS = np.zeros((13, 13))
SEASONS[0, 0], SEASONS[1, 1:12], SEASONS[2:12, 1:11], SEASONS[12, 12] = 1, -1, np.eye(10), 1


class Van(jf.Model):
    """Counts with a level, fixed seasons and an intervention (Durbin and Koopman 2012, section 14.3)."""

    step: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(2.0 * jnp.eye(13)[0], 1.0)

    def transition(self, x, u):
        return dist.MultivariateNormal(SEASONS @ x, jnp.diag(self.step**2 * jnp.eye(13)[0]))

    def observation(self, x, u):
        return dist.Poisson(log_rate=x[0] + x[1] + u * x[12])


class TwoFactors(jf.Model):
    mu: float = jf.param()
    phi: jax.Array = jf.param(jf.interval(-1, 1))
    sigma: jax.Array = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.Normal(0.0, jnp.exp((self.mu + jnp.sum(x)) / 2))

    def density(self, y, a, b):
        return stats.norm.pdf(y, 0, np.exp((self.mu + a + b) / 2))


class Outliers(TwoFactors):
    """The density is not log-concave."""

    def observation(self, x, u):
        return dist.StudentT(5.0, self.mu + x[0] + x[1], 1.0)

    def density(self, y, a, b):
        return stats.t.pdf(y, 5, self.mu + a + b)


class Surveys(TwoFactors):
    """Two binomial counts, of which either may be missing, and a loading among the inputs."""

    def observation(self, x, u):
        return dist.Binomial(12.0, logits=self.mu + jnp.array([x[0], x[0] + u * x[1]]))

    def density(self, y, a, b, u):
        each = [
            stats.binom.pmf(k, 12, special.expit(self.mu + z)) for k, z in zip(y, (a, a + u * b), strict=True)
        ]
        return np.prod(
            [np.ones_like(a + b) if np.isnan(k) else p + 0 * b for k, p in zip(y, each, strict=True)], axis=0
        )


def on_a_plane(model, y, inputs=None, size=81):
    """The increments, and the filtered and smoothed means and variances, on a grid over two AR(1) states."""
    phi, sigma = np.asarray(model.phi), np.asarray(model.sigma)
    spread = sigma / np.sqrt(1 - phi**2)
    axes = np.linspace(-7, 7, size)[None] * spread[:, None]
    gaps = np.diff(axes)[:, 0]
    moves = [
        stats.norm.pdf(x[:, None], p * x[None], s) * h
        for x, p, s, h in zip(axes, phi, sigma, gaps, strict=True)
    ]
    a, b = axes[0][:, None], axes[1][None]
    seen = [
        np.ones((size, size))
        if np.isnan(row).all()
        else model.density(row, a, b, *(() if inputs is None else (inputs[t],)))
        for t, row in enumerate(y)
    ]
    mass, filtered, increments = (
        stats.norm.pdf(a, 0, spread[0]) * stats.norm.pdf(b, 0, spread[1]) * gaps.prod(),
        [],
        [],
    )
    for t, density in enumerate(seen):
        mass = (moves[0] @ mass @ moves[1].T if t else mass) * density
        increments.append(np.log(mass.sum()))
        filtered.append(mass := mass / mass.sum())
    later, smoothed = np.ones((size, size)), []
    for mass, density in zip(filtered[::-1], seen[::-1], strict=True):
        smoothed.append(mass * later / np.sum(mass * later))
        later = moves[0].T @ (later * density) @ moves[1]
        later /= later.max()

    def moments(masses):
        margins = np.stack([np.sum(masses, axis=2), np.sum(masses, axis=1)], axis=1)
        mean = np.sum(margins * axes, axis=2)
        return mean, np.sum(margins * axes**2, axis=2) - mean**2

    return np.array(increments), moments(filtered), moments(smoothed[::-1])


class Population(jf.Model):
    """Ricker growth of a log abundance, whose shocks are larger when it is small, counted with error."""

    rate: float = jf.param(jf.positive)
    sigma: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(2.0, 0.5)

    def transition(self, x, u):
        return dist.Normal(x + self.rate * (1 - jnp.exp(x) / 20), self.sigma * (1 + jnp.exp(-x / 2)))

    def observation(self, x, u):
        return dist.Poisson(jnp.exp(x))

    def densities(self):
        return (
            lambda x: stats.norm.pdf(x, 2, 0.5),
            lambda new, x: stats.norm.pdf(
                new, x + self.rate * (1 - np.exp(x) / 20), self.sigma * (1 + np.exp(-x / 2))
            ),
            lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        )


class FlatLevel(jf.Model):
    step: float = jf.param(jf.positive)

    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Normal(x, self.step)

    def observation(self, x, u):
        return dist.Poisson(log_rate=x)


class FlatRegression(jf.Model):
    """A Poisson regression, as a state that never moves."""

    def initial(self):
        return dist.Diffuse(jnp.zeros(2))

    def transition(self, x, u):
        return dist.Normal(x, 0.0)

    def observation(self, x, u):
        return dist.Poisson(log_rate=u @ x)


class Radar(jf.Model):
    """A target of nearly constant velocity, seen by range and bearing at the uneven intervals `u`."""

    q: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(jnp.array([1000.0, 1000, -5, 5]), jnp.array([50.0, 50, 3, 3]))

    def transition(self, x, u):
        move, shocks = jnp.array([[1, u], [0, 1]]), jnp.array([[u**3 / 3, u**2 / 2], [u**2 / 2, u]])
        return dist.MultivariateNormal(jnp.kron(move, jnp.eye(2)) @ x, self.q * jnp.kron(shocks, jnp.eye(2)))

    def observation(self, x, u):
        return dist.Normal(
            jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]), jnp.array([10.0, 0.01])
        )


class Squares(TwoFactors):
    """The sign of the first state cannot be seen, so every posterior has two modes or more."""

    def observation(self, x, u):
        return dist.Normal((x[0] + self.mu) ** 2 + x[1], 0.3)

    def density(self, y, a, b):
        return stats.norm.pdf(y, (a + self.mu) ** 2 + b, 0.3)
