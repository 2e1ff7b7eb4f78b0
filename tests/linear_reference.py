"""Linear Gaussian models that are hard to filter, and what statsmodels makes of them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxfilter as jf
from jaxfilter import distributions as dist

LENGTH = 40


class System(jf.Model):
    """x' = a x + N(0, q) and y = u x + N(0, r): the inputs are the observation matrices."""

    a: jax.Array = jf.param()
    q: jax.Array = jf.param()
    r: jax.Array = jf.param()
    covariance: jax.Array
    flat: jax.Array

    def initial(self):
        return dist.Diffuse(jnp.zeros(len(self.a)), self.covariance, self.flat)

    def transition(self, x, u):
        return dist.MultivariateNormal(self.a @ x, self.q)

    def observation(self, x, u):
        return dist.MultivariateNormal(u @ x, self.r)


def statsmodels_smooth(model, y, design):
    size = len(model.a)
    smoother = KalmanSmoother(y.shape[1], size, size, tolerance=0)
    smoother.bind(np.array(y, order="C"))
    smoother["design"] = np.moveaxis(design, 0, -1).copy()
    smoother["transition"], smoother["selection"] = np.array(model.a, float), np.eye(size)
    smoother["state_cov"], smoother["obs_cov"] = np.array(model.q, float), np.array(model.r, float)
    start, flat = Initialization(size), int(np.sum(model.flat))
    if flat:
        start.set((0, flat), "diffuse")
    if flat < size:
        start.set((flat, size), "known", stationary_cov=np.array(model.covariance, float)[flat:, flat:])
    smoother.initialize(start)
    smoother.filter_univariate = True
    with warnings.catch_warnings(action="ignore"):  # about its disturbances, which are not used
        return smoother.smooth()


def hard_case(name):
    """A model, its observations and its inputs. All have the same shapes, so they share compiled code."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((LENGTH, 2))
    a = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.6]])
    q, r = np.diag([0.3, 0.05, 0.5]), np.array([[1.0, 0.4], [0.4, 0.8]])
    design = np.tile([[1.0, 0.0, 1.0], [0.5, 0.0, -1.0]], (LENGTH, 1, 1))
    covariance, flat = np.eye(3), [True] * 3
    if name == "partly flat":
        flat = [True, True, False]
    elif name == "gaps":
        y[:3] = y[20:24] = y[-1] = y[[3, 4, 9], 0] = y[[5, 12], 1] = np.nan
    elif name == "singular":
        q = np.outer([0.5, 0.0, 1.0], [0.5, 0.0, 1.0])
    elif name == "known component":
        q, covariance, flat = np.diag([0.3, 0.0, 0.0]), np.zeros((3, 3)), [True, False, False]
    elif name == "moving average":
        a, q = np.eye(3, k=1) + np.diag([0.5, 0, 0]), np.outer([1.0, 0.4, 0.1], [1.0, 0.4, 0.1])
        design[:], r, flat, y[:, 1] = [1.0, 0.0, 0.0], np.diag([0.0, 1.0]), [False] * 3, np.nan
    elif name == "late regressor":
        a, q = np.eye(3), np.diag([0.3, 0.0, 0.0])
        design[:, :, 1], design[:, :, 2] = rng.standard_normal((LENGTH, 2)), 0.0
        design[25:, 0, 2] = 1.0
    else:
        assert name == "flat"
    return System(a, q, r, jnp.asarray(covariance), jnp.array(flat)), y, design


HARD_CASES = [
    "flat",
    "partly flat",
    "gaps",
    "singular",
    "known component",
    "moving average",
    "late regressor",
]
