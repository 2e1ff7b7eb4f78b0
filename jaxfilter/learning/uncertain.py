"""A learner's parameters as part of the state, so that a forecast carries their uncertainty."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfilter.core.context import Reads, reads_of
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.parameters import substitute, values_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.distributions.stacked import stack


class WithParameters(Model):
    """The model `base`, whose state is followed by the parameters `names`. These never move."""

    base: Model
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def reads(self) -> Reads | None:
        return reads_of(self.base)

    def _split(self, z: Array) -> tuple[Model, Array]:
        example, shapes = (
            example_state(self.base),
            list(map(np.shape, values_of(self.base, self.names).values())),
        )
        x, *parts = jnp.split(z, np.cumsum([example.size, *map(math.prod, shapes)])[:-1])
        values = {
            name: part.reshape(shape) for name, part, shape in zip(self.names, parts, shapes, strict=True)
        }
        return substitute(self.base, values), x.reshape(example.shape).astype(example.dtype)

    def initial(self) -> Any:
        # A forecast starts from a belief, so this gives only the state's shape.
        size = example_state(self.base).size + sum(map(np.size, values_of(self.base, self.names).values()))
        return IndependentNormal(jnp.zeros(size), 1.0)

    def transition(self, z: Array, u: PyTree) -> Any:
        model, x = self._split(z)
        return stack(transition_of(model, x, u), IndependentNormal(z[x.size :], 0.0))

    def observation(self, z: Array, u: PyTree) -> Any:
        return observation_of(*self._split(z), u)
