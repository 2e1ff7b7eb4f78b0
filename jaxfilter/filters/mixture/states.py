"""The states that the mixture filters hand to their smoothers."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.beliefs.conditional_mixture import ConditionalMixture, RegimeMixture
from jaxfilter.beliefs.gaussian import GaussianMixture
from jaxfilter.filters.particle.lineage import Lineage
from jaxfilter.numerics.primitives import take


class Merged(NamedTuple):
    """The state of `GaussianSum`: its mixture, and the component into which each last branch went."""

    mixture: GaussianMixture
    labels: Int[Array, " branches"]


class Checked(NamedTuple):
    """The state of `Kim`: its histories, those of a deeper filter, and how far the two are apart."""

    mixture: RegimeMixture
    control: RegimeMixture
    gap: Float[Array, ""]
    """The difference of their log-likelihoods."""
    steps: Float[Array, ""]


class Population(ConditionalMixture):
    """The state of `MixtureKalman`: its belief, with what the smoother needs to go back."""

    mixing: dict[str, Array] | None
    ancestors: Int[Array, " count"]
    record: Lineage | None = None

    @property
    def draws(self) -> PyTree:
        """Each particle's latent variables, of whichever kind."""
        return self.mixing if self.latent is None else self.latent

    def members(self, indices: Int[Array, " m"]) -> tuple[Array, Array, PyTree]:
        """The means, the covariances and the draws of some particles."""
        return jax.tree.map(lambda rows: take(rows, indices), (self.loc, self.covariance, self.draws))
