"""The opt-in for models whose likelihood has many maxima, and whose regimes can be renumbered."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.core.model import Model


class SwitchingModel(Model):
    """A model with regimes, for which `fit` searches from several starts and puts the regimes in order.

    All starts climb in one batch. The highest maximum is kept, unless a regime's variance collapses there and
    not at another. Define either method or both; a `LatentMarkov` model may inherit from this class too.

    On switching models and their many maxima, see Hamilton (1989) and Frühwirth-Schnatter (2006). The
    catalogue's offer up to 13 starts. In `fit`, `starts=20` adds scattered ones, and a list, even an empty
    one, replaces them. Beyond 1,000 observations an offered start that trails the best by 0.05 an observation
    is dropped. Regimes keep their order where a fixed parameter or an impossible move tells them apart.
    `study` and `fit_panel` search and order only if their own start is in order, so a study keeps the
    numbering of its truth.

    Example:
        >>> import jax, numpy as np, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Counts(jf.SwitchingModel):
        ...     matrix: jax.Array = jf.param(jf.transition_matrix)
        ...     rates: jax.Array = jf.param(jf.positive)
        ...     def initial(self): return dist.Categorical(probs=jf.stationary_probabilities(self.matrix))
        ...     def transition(self, x, u): return dist.Categorical(probs=self.matrix[x])
        ...     def observation(self, x, u): return dist.Poisson(self.rates[x])
        ...     def other_starts(self, y, inputs):
        ...         return [self.replace(rates=1 + np.nanquantile(y, [p, p + 0.5])) for p in (0.1, 0.4)]
        ...     def ordered(self):
        ...         order = np.argsort(self.rates)
        ...         return Counts(self.matrix[order][:, order], self.rates[order])
        >>> print(Counts([[0.9, 0.1], [0.2, 0.8]], [5.0, 1.0]).ordered().rates)
        [1. 5.]
    """

    def other_starts(self, y: Float[np.ndarray, "time *observation"], inputs: PyTree) -> Sequence[Self]:
        """Further starting values, as models of the same shapes. Their fixed parameters are not read.

        Args:
            y: The observations, with NaN for missing ones.
            inputs: The inputs, or None.
        """
        return ()

    def ordered(self) -> Self:
        """The same model with its regimes renumbered in a standard order. The values are never traced.

        A fit does not use it where that would change the likelihood, as when a fixed parameter tells the
        regimes apart.
        """
        return self
