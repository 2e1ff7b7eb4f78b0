"""Models with vector states or flat priors, written as a user would write them, and their data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks.harness import pound
from experiments.tools import data_file
from jaxfilter import distributions as dist

# The state is a level, eleven seasonal effects, and the effect of the seat-belt law.
VAN_MATRIX = np.diag([1.0, *[0.0] * 11, 1.0]) + np.diag([0.0, *[1.0] * 10, 0.0], -1)
VAN_MATRIX[1, 1:12] = -1
VAN_START = 2 * np.eye(13)[0]
TRACK_SPREAD, RANGE_SCALE, BEARING_SCALE = np.array([50.0, 50.0, 3.0, 3.0]), 10.0, 0.01


class Van(jf.Model):
    """Van drivers killed in Great Britain (Durbin and Koopman 1997), from standard normal priors."""

    scale: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(VAN_START, 1.0)

    def transition(self, x, u):
        return dist.MultivariateNormal(VAN_MATRIX @ x, jnp.diag(self.scale**2 * np.eye(13)[0]))

    def observation(self, x, u):
        return dist.Poisson(log_rate=x[0] + x[1] + u * x[12])


class VanLike(Van):
    """Its draws have the size and the seasons of the real series. The law's mean effect is a parameter."""

    law: float = jf.param(default=-0.27)

    def initial(self):
        return dist.Normal(jnp.asarray(VAN_START).at[0].set(2.4).at[12].set(self.law), 0.1)


class TwoFactors(jf.Model):
    """Returns whose log variance is the sum of a slow and a fast autoregression."""

    mean: float = jf.param()
    phi: jax.Array = jf.param(jf.interval(-1, 1))
    sigma: jax.Array = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.Normal(0.0, jnp.exp((self.mean + x[0] + x[1]) / 2))


def motion(gap, xp=np):
    """The transition of a position and a velocity in the plane, and its covariance at unit intensity."""
    along, noise = [[1, gap], [0, 1]], [[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]]
    return xp.kron(xp.array(along), xp.eye(2)), xp.kron(xp.array(noise), xp.eye(2))


class Radar(jf.Model):
    """A target of nearly constant velocity, seen by range and bearing at uneven times."""

    intensity: float = jf.param(jf.positive)
    start: tuple = (1000.0, 1000.0, -5.0, 5.0)

    def initial(self):
        return dist.Normal(jnp.array(self.start), TRACK_SPREAD)

    def transition(self, x, u):
        matrix, noise = motion(u, jnp)
        return dist.MultivariateNormal(matrix @ x, self.intensity * noise)

    def observation(self, x, u):
        seen = jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])
        return dist.Normal(seen, jnp.array([RANGE_SCALE, BEARING_SCALE]))


class CircularRadar(Radar):
    """The same with the bearing as an angle, for a track that crosses the cut at pi."""

    start: tuple = (-1000.0, 250.0, 0.0, -5.0)

    def observation(self, x, u):
        bearing = dist.VonMises(jnp.arctan2(x[1], x[0]), BEARING_SCALE**-2)
        return dist.Blockwise([dist.Normal(jnp.hypot(x[0], x[1]), RANGE_SCALE), bearing])


class FlatRate(jf.Model):
    """Counts whose log rate is a random walk from a flat prior."""

    scale: float = jf.param(jf.positive)

    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Normal(x, self.scale)

    def observation(self, x, u):
        return dist.Poisson(log_rate=x)


class Case(NamedTuple):
    """A model near its estimate, a rougher start for a fit, and data."""

    model: jf.Model
    start: jf.Model
    y: np.ndarray
    inputs: Any = None

    def last(self, share):
        """The same with only this share of the series."""
        rows = slice(-round(share * len(self.y)), None)
        return self._replace(y=self.y[rows], inputs=None if self.inputs is None else self.inputs[rows])


def column(file, name):
    return np.genfromtxt(data_file(file), delimiter=",", names=True)[name]


def van():
    counts, law = (column("uk_road_deaths_monthly.csv", name) for name in ("van_killed", "law"))
    return Case(Van(0.0006**0.5), Van(0.05), counts, law)


def two_factors():
    estimate = TwoFactors(-0.93, [0.981, 0.366], [0.142, 0.304])
    return Case(estimate, TwoFactors(-0.9, [0.98, 0.5], [0.13, 0.3]), pound())


def long_two_factors():
    returns = column("sp500_realized_variance_daily.csv", "index_return_pct")
    returns, model = returns[~np.isnan(returns)][:4000], TwoFactors(0.0, [0.99, 0.7], [0.12, 0.3])
    return Case(model, model, returns - returns.mean())


def radar(cls=Radar):
    model, rng = cls(0.01), np.random.default_rng(0)
    gaps, x, seen = rng.uniform(0.2, 2, 100), rng.normal(model.start, TRACK_SPREAD), []
    for time, gap in enumerate(gaps):
        matrix, noise = motion(gap)
        x = rng.multivariate_normal(matrix @ x, model.intensity * noise) if time else x
        place = complex(*x[:2])
        distance, angle = rng.normal([abs(place), np.angle(place)], [RANGE_SCALE, BEARING_SCALE])
        seen.append([distance, np.angle(np.exp(1j * angle))])
    return Case(model, cls(0.05), np.array(seen), gaps)


def bearing_across_pi():
    return radar(CircularRadar)


def flat_rate():
    return Case(FlatRate(0.0245), FlatRate(0.05), van().y)
