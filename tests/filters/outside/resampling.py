"""A particle filter as a user would write one, from `jaxfilter.extend` alone."""

import jax
import jax.numpy as jnp

from jaxfilter import extend

COUNT = 512


class Resampling(extend.Filter):
    """Sampling and importance resampling, by strata."""

    random = unbiased = True
    smooth = False

    def init(self, model, prior, datum):
        even = extend.Particles(jnp.full(COUNT, -jnp.log(COUNT)), jnp.zeros(COUNT))
        return self.move(model, lambda _: prior, even, datum, datum.key)

    def step(self, model, state, datum):
        choosing, moving = jax.random.split(datum.key)
        survivors = extend.resample(state, choosing, "stratified")
        return self.move(model, lambda x: extend.transition_of(model, x, datum.u), survivors, datum, moving)

    def move(self, model, make, particles, datum, key):
        points, scores = extend.draw_each(make, particles.points, key)
        return extend.weigh(points, particles.log_weights + scores + datum.log_densities(model, points))
