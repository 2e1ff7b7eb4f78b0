"""A mixture of normals within each of which the model is exactly linear."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from jaxfilter.beliefs import kalman, linearisation
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.distributions import operations


class TangentMixture(GaussianMixture):
    """Each normal has no variance along whatever the model is not linear in, such as its own parameters."""

    def image(self, make: Callable[[Array], Any]) -> "TangentMixture":
        """The belief about a draw from the normal law `make(x)`."""

        def each(part: GaussianBelief) -> GaussianBelief:
            shape = operations.value_shape(make(part.loc))
            return kalman.image(part, linearisation.tangent(make, part), shape)

        return TangentMixture(self.log_weights, jax.vmap(each)(self.components))
