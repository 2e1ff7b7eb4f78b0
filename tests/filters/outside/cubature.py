"""A Gaussian filter as a user would write one, from `jaxfilter.extend` alone."""

import jax
import jax.numpy as jnp

from jaxfilter import extend

RUNAWAY = extend.doubt("The observation at index {time} is a million deviations out. Check its units.")


def regress(make, belief):
    """The line with the moments that the cubature rule (Arasaratnam and Haykin 2009) gives `make(x)`."""
    centre, size = belief.loc.ravel(), belief.loc.size
    steps = jnp.linalg.cholesky(size * belief.covariance).T
    steps = jnp.concatenate([steps, -steps])
    found = jax.vmap(lambda step: extend.as_gaussian(make((centre + step).reshape(belief.loc.shape))))(steps)
    means = found.loc.reshape(2 * size, -1)
    mean = means.mean(axis=0)
    cross = (means - mean[None]).T @ steps / (2 * size)
    matrix = jnp.linalg.solve(belief.covariance, cross.T).T
    errors = means - mean[None] - steps @ matrix.T
    noise = found.covariance.mean(axis=0) + errors.T @ errors / (2 * size)
    return extend.Affine(matrix, mean - matrix @ centre, noise)


class Cubature(extend.Filter):
    needs = (extend.Need.CONTINUOUS_STATE, extend.Need.MOMENTS)

    def init(self, model, prior, datum):
        return self.observe(model, extend.as_gaussian(prior), datum)

    def step(self, model, state, datum):
        transition = regress(lambda x: extend.transition_of(model, x, datum.u), state)
        return self.observe(model, extend.predict(state, transition), datum)

    def observe(self, model, belief, datum):
        observation = regress(lambda x: extend.observation_of(model, x, datum.u), belief)
        belief, increment = extend.update(belief, observation, datum.y, datum.observed)
        return extend.Step(belief, increment, extend.flag(increment < -5e11, RUNAWAY))
