"""The number of particles that gives a likelihood estimate the noise that a sampler wants."""

import dataclasses
import math

from jaxfilter.engine.filter import Filter

_FIELDS = ("num_particles", "num_draws")
_FEWEST, _MOST = 32, 16384


def particles_of(method: Filter) -> int:
    """How many particles or paths a filter draws; zero if none."""
    return next((getattr(method, name) for name in _FIELDS if hasattr(method, name)), 0)


def particles_for(method: Filter, noise: float, wanted: float = 1.0) -> int | None:
    """The power of two that turns a deviation of `noise` into at most `wanted`; None if none would."""
    needed = particles_of(method) * (noise / wanted) ** 2
    return max(_FEWEST, 2 ** math.ceil(math.log2(needed))) if 0 < needed < math.inf else None


def resized(method: Filter, noise: float, wanted: float) -> Filter:
    """The filter with that many particles, within what is affordable."""
    if not particles_of(method):
        return method
    count = min(particles_for(method, noise, wanted) or (_MOST if noise else _FEWEST), _MOST)
    name = next(name for name in _FIELDS if hasattr(method, name))
    return dataclasses.replace(method, **{name: count})
