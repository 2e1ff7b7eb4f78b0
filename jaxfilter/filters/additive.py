"""Scalar laws with additive noise, taken apart into a line and a standardised shock."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.engine.needs import Need
from jaxfilter.numerics.arrays import as_float, change_in
from jaxfilter.tracing import hoist

_PROBES = np.linspace(-8, 8, 257)
_ZOOMS = 3


class Shock(NamedTuple):
    """The law of `(noise - mode) / width`, whose peak is near 0 and about 1 wide."""

    noise: Any
    mode: Float[Array, ""]
    width: Float[Array, ""]

    def log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return _log_densities(self.noise, self.mode + self.width * values) + jnp.log(self.width)


class Line(NamedTuple):
    """The law of `slope * x + shift + scale * shock`. The scale may be zero or negative."""

    slope: Float[Array, ""]
    shift: Float[Array, ""]
    scale: Float[Array, ""]
    shock: Shock

    def solved(self) -> "Line":
        """The same relation, solved for x."""
        return Line(1 / self.slope, -self.shift / self.slope, -self.scale / self.slope, self.shock)

    def steeper_than(self, least: Any) -> "Line":
        """The line with its slope moved at least this far from zero. The slope keeps its gradient."""
        moved = jnp.where(self.slope < 0, jnp.minimum(self.slope, -least), jnp.maximum(self.slope, least))
        return self._replace(slope=lax.stop_gradient(moved) + change_in(self.slope))


def _not_additive_scalars(structure: Structure) -> str | None:
    for role, law in (("transition", structure.transition), ("observation", structure.observation)):
        if law.shape not in ((), (1,)):
            return f"it needs a scalar {role}, not one of shape {law.shape}"
        if not law.additive:
            return f"the noise of its {role} is not additive"
    return "it needs a continuous state" if structure.discrete_state else None


ADDITIVE_SCALARS = Need("a scalar state and observation with additive noise", _not_additive_scalars)
LINEAR = Need(
    "locations that are linear in the state", lambda s: not (s.transition.linear and s.observation.linear)
)


def _log_densities(law: Any, values: Float[Array, " n"]) -> Float[Array, " n"]:
    shape = operations.value_shape(law)
    return jax.vmap(lambda value: operations.log_density(law, value.reshape(shape)))(values)


def _split(law: Any) -> tuple[Any, Array, Array]:
    """Noise, a location and a scale. The noise is free of the location, so its tables leave the time loop."""
    if isinstance(law, Gaussian):
        return IndependentNormal(0.0, 1.0), *operations.centre_and_spread(law)
    if isinstance(law, Shifted):
        return law.noise, law.loc, law.scale
    return operations.without_location(law), law.loc, jnp.ones(())


def find_peak(law: Any, movable: bool = True) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The place and the width of a density's peak, smooth in its parameters. A normal's width is 1.26 sd.

    They carry a gradient only if `movable`.
    """
    offsets, log_gaps = as_float(np.sinh(_PROBES)), as_float(np.log(np.cosh(_PROBES) * np.diff(_PROBES)[0]))
    log_density = hoist(lambda values: _log_densities(law, values), offsets, frozen=not movable)

    def zoom(guess: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        centre, width = guess
        values = log_density(centre + width * offsets)
        values = jnp.where(values > -1e30, values, -1e30)
        # The fourth power of the density has light tails, and its integral measures the peak's height.
        powers = 4 * (values - jax.nn.logsumexp(values + log_gaps)) + log_gaps
        offset = jnp.sum(jax.nn.softmax(powers) * offsets)
        return (centre + width * offset, 0.4 * width * jnp.exp(-jax.nn.logsumexp(powers) / 3)), None

    centre, spread = (as_float(value).reshape(()) for value in operations.centre_and_spread(law))
    if movable:
        return lax.scan(zoom, (centre, spread), length=_ZOOMS)[0]
    return lax.stop_gradient(lax.scan(zoom, lax.stop_gradient((centre, spread)), length=_ZOOMS)[0])


def tangent_line(make: Callable[[Array], Any], at: Array, *, movable: bool = False) -> Line:
    """The additive law `make(x)`, linearised about the state `at`.

    How the shock is standardised carries a gradient only if it is `movable`.
    """
    noise, loc, scale = _split(make(at))
    slope = jax.grad(lambda x: jnp.sum(_split(make(x))[1]))(at).reshape(())
    mode, width = find_peak(noise, movable)
    loc, scale = as_float(loc).reshape(()), as_float(scale).reshape(())
    return Line(slope, loc - slope * at.reshape(()) + scale * mode, scale * width, Shock(noise, mode, width))
