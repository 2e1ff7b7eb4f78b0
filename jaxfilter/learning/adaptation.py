"""Mixing variances that are drawn with an eye on the observation, so that an outlier finds large ones."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.learning.cloud import Particle, Stage, normal_log_density
from jaxfilter.numerics import noise


def adapt_variances(
    stage: Stage, particles: Particle, variances: dict[str, Array], informative: Bool[Array, ""]
) -> tuple[dict[str, Array], Float[Array, " n"]]:
    """Replace some of the prior's draws, and give the log importance weights that make up for it.

    With equal chances a particle keeps its draws, or puts the whole surprise down to one of the errors and
    draws that error's variance given it. The share that is kept bounds the weights.
    """
    names = [name for name in sorted(variances) if stage.laws[name].exact_redraw]
    m = jax.vmap(lambda particle: stage.moments(particle, {}))(particles)
    surprise = stage.datum.y - m.offset - m.slope * m.mean
    scales = {"noise": jnp.sqrt(m.noise), "shock": m.slope * jnp.sqrt(m.variance)}
    blamed = (noise.uniform(stage.key(6), (stage.count,)) * (len(names) + 1)).astype(jnp.int32)
    adapted, log_total = dict(variances), jnp.zeros(stage.count)
    for number, name in enumerate(names):
        law, error = stage.laws[name], surprise / scales[name]
        error = jnp.where(jnp.isfinite(error), error, 1.0)
        drawn = law.redraw(stage.key(4, name), error, variances[name])
        adapted[name] = variance = jnp.where(informative & (blamed == number), drawn, variances[name])
        # By Bayes' rule, this is the density of the variance given the error over its prior density.
        given = normal_log_density(error - (0.0 if law.drift is None else law.drift * variance), variance)
        log_total = jnp.logaddexp(log_total, given - law.distribution().log_prob(error))
    return adapted, math.log(len(names) + 1) - log_total
