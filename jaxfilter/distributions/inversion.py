"""Draws that move continuously with the parameters, for the families whose own samplers jump.

TensorFlow Probability draws these by rejection or by a choice of branch. Its gradients are right, but under
one key a draw leaps as a shape moves. Inversion costs more, so it serves only inside `smoothly`.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.distributions import circular, tfp
from jaxfilter.numerics import noise
from jaxfilter.numerics.gamma import log_gamma_quantile
from jaxfilter.numerics.roots import bisect

_wanted = contextvars.ContextVar("smooth_draws", default=False)
_REACH, _HALVINGS = 40.0, 36


@contextlib.contextmanager
def smoothly(wanted: bool = True) -> Iterator[None]:
    """Within this context, `sample` draws by inversion."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


class _Source:
    """Independent standard variables of one shape, each from a stream of its own."""

    def __init__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> None:
        self._key, self.shape, self._streams = key, shape, 0

    def uniform(self, *event: int) -> Float[Array, "..."]:
        self._streams += 1
        return noise.uniform(self._key, (*self.shape, *event), self._streams)

    def normal(self, *event: int) -> Float[Array, "..."]:
        return noise.normal_quantile(self.uniform(*event))

    def log_gamma(self, concentration: Any, *event: int) -> Float[Array, "..."]:
        """A gamma variable is one of the next concentration times a power of a uniform."""
        levels = self.uniform(*event)
        return log_gamma_quantile(concentration + 1, levels) + jnp.log(self.uniform(*event)) / concentration

    def logit_beta(self, first: Array, second: Array) -> Float[Array, "..."]:
        return self.log_gamma(first) - self.log_gamma(second)

    def spread(self, df: Array) -> Float[Array, "..."]:
        """The factor that makes a normal variable Student's t."""
        return jnp.exp((jnp.log(df / 2) - self.log_gamma(df / 2)) / 2)


def sample(law: Any, leading: tuple[int, ...], key: PRNGKeyArray) -> Array:
    """`law.sample(leading, seed=key)`, but by inversion where that is wanted and needed."""
    if not _wanted.get() or (draw := _DRAWS.get(tfp.family(law))) is None:
        return law.sample(leading, seed=key)
    if tfp.family(law) == "Mixed" and (law.event_shape or not law.reparameterised):
        return law.sample(leading, seed=key)
    with jax.numpy_rank_promotion("allow"):
        return draw(law, _Source(key, (*leading, *law.batch_shape)))


def _solved(law: Any, levels: Array, place: Callable[[Array], Array]) -> Float[Array, "..."]:
    """The quantiles of a law with a cdf, whose values an increasing `place` spreads over the line."""
    ends = jnp.full_like(levels, _REACH)
    found = bisect(lambda at: law.cdf(place(at)) < levels, -ends, ends, _HALVINGS)[0]
    x = lax.stop_gradient(place(found))
    # Newton's step from a root carries its derivative. Rounding may leave it no use beyond that.
    step = (law.cdf(x) - levels) / lax.stop_gradient(jnp.maximum(law.prob(x), 1e-30))
    most = lax.stop_gradient(place(found + 2 * _REACH / 2**_HALVINGS) - x)
    return x - step + lax.stop_gradient(step - jnp.clip(step, -most, most))


def _mixture(law: Any, source: _Source) -> Float[Array, "..."]:
    centre, spread = law._centre_and_spread()
    return _solved(law, source.uniform(), lambda at: centre + spread * jnp.sinh(at))


def _inverse_gaussian(law: Any, source: _Source) -> Float[Array, "..."]:
    return _solved(law, source.uniform(), lambda at: law.loc * jnp.exp(at))


def _normal_inverse_gaussian(law: Any, source: _Source) -> Float[Array, "..."]:
    mean = law.scale / jnp.sqrt(law.tailweight**2 - law.skewness**2)
    variance = _inverse_gaussian(tfp.library().distributions.InverseGaussian(mean, law.scale**2), source)
    return law.loc + law.skewness * variance + jnp.sqrt(variance) * source.normal()


def _log_gamma(law: Any, source: _Source) -> Float[Array, "..."]:
    return source.log_gamma(law.concentration) - (jnp.log(law.rate) if law.log_rate is None else law.log_rate)


def _log_inverse_gamma(law: Any, source: _Source) -> Float[Array, "..."]:
    logged = getattr(law, "log_scale", None)
    return (jnp.log(law.scale) if logged is None else logged) - source.log_gamma(law.concentration)


def _beta(first: Array, second: Array, source: _Source) -> Float[Array, "..."]:
    return jax.nn.sigmoid(source.logit_beta(first, second))


def _pert(law: Any, source: _Source) -> Float[Array, "..."]:
    share = (law.peak - law.low) / (law.high - law.low)
    unit = _beta(1 + law.temperature * share, 1 + law.temperature * (1 - share), source)
    return law.low + (law.high - law.low) * unit


def _two_pieces(skewness: Array, source: _Source) -> Float[Array, "..."]:
    levels = source.uniform()
    below = levels < 1 / (1 + skewness**2)
    stretch = jnp.where(below, -1 / skewness, skewness)
    return -stretch * noise.normal_quantile(jnp.where(below, levels, 1 - levels) * (1 + stretch**-2) / 2)


def _vector_t(law: Any, source: _Source) -> Float[Array, "..."]:
    return law.loc + law.scale.matvec(source.normal(*law.event_shape)) * source.spread(law.df)[..., None]


_DRAWS: dict[str, Callable[[Any, _Source], Array]] = {
    "Beta": lambda law, s: _beta(law.concentration1, law.concentration0, s),
    "BetaQuotient": lambda law, s: (
        _beta(law.concentration1_numerator, law.concentration0_numerator, s)
        / _beta(law.concentration1_denominator, law.concentration0_denominator, s)
    ),
    "Chi": lambda law, s: math.sqrt(2) * jnp.exp(s.log_gamma(law.df / 2) / 2),
    "Chi2": lambda law, s: 2 * jnp.exp(s.log_gamma(law.df / 2)),
    "Dirichlet": lambda law, s: jax.nn.softmax(s.log_gamma(law.concentration, *law.event_shape)),
    "ExpGamma": _log_gamma,
    "ExpInverseGamma": _log_inverse_gamma,
    "Gamma": lambda law, s: jnp.maximum(jnp.exp(_log_gamma(law, s)), jnp.finfo(law.dtype).tiny),
    "GammaGamma": lambda law, s: (
        law.mixing_rate * jnp.exp(s.logit_beta(law.concentration, law.mixing_concentration))
    ),
    "GeneralizedNormal": lambda law, s: (
        law.loc + law.scale * jnp.sign(s.uniform() - 0.5) * jnp.exp(s.log_gamma(1 / law.power) / law.power)
    ),
    "HalfStudentT": lambda law, s: law.loc + law.scale * jnp.abs(s.normal()) * s.spread(law.df),
    "InverseGamma": lambda law, s: jnp.exp(_log_inverse_gamma(law, s)),
    "InverseGaussian": _inverse_gaussian,
    "Mixed": _mixture,
    "MultivariateStudentTLinearOperator": _vector_t,
    "NormalInverseGaussian": _normal_inverse_gaussian,
    "PERT": _pert,
    "SigmoidBeta": lambda law, s: s.logit_beta(law.concentration1, law.concentration0),
    "StudentT": lambda law, s: law.loc + law.scale * s.normal() * s.spread(law.df),
    "TwoPieceNormal": lambda law, s: law.loc + law.scale * _two_pieces(law.skewness, s),
    "TwoPieceStudentT": lambda law, s: law.loc + law.scale * _two_pieces(law.skewness, s) * s.spread(law.df),
    "VonMises": lambda law, s: circular.von_mises_quantile(law.loc, law.concentration, s.uniform()),
    # These of our own would otherwise take the quicker gamma draws by rejection.
    "LogOfGamma": lambda law, s: s.log_gamma(law.concentration),
    "SqrtInverseGamma": lambda law, s: jnp.sqrt(law.scale) * jnp.exp(-s.log_gamma(law.concentration) / 2),
}
