"""The robust filters of section 3.1 with the slope of their score function held at one half.

This is not what the paper describes, but it comes nearer to the paper's Table 1.
"""

import jax
import jax.numpy as jnp

CURVATURE = 0.5
# Each score as a function of the size of the standardised error, with the paper's constants.
SCORES = {
    "Huber": lambda size: jnp.minimum(size, 1.5),
    "Hampel": lambda size: jnp.minimum(size, jnp.maximum(3 - size / 2, 0)),
    "West": jnp.ones_like,
}


def filtered_means(rule, model, y):
    """For an autoregression about zero, with a loading and a noise scale of 1."""

    def step(predicted, value):
        mean, variance = predicted
        if rule == "West":
            spread, gain = 1.0, 1 / (1 / variance + CURVATURE)
            variance = gain
        else:
            spread = jnp.sqrt(variance + 1)
            gain = variance / spread
            variance -= CURVATURE * gain**2
        mean += gain * jnp.sign(value - mean) * SCORES[rule](jnp.abs(value - mean) / spread)
        return (model.phi * mean, model.phi**2 * variance + model.state_scale**2), mean

    return jax.lax.scan(step, (0.0, model.state_scale**2 / (1 - model.phi**2)), y)[1]
