"""Hamilton's Markov-switching autoregression."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxfilter.core.constraints import positive
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.distributions.regimes import Regimes
from jaxfilter.engine.results import StateEstimates
from jaxfilter.models.moments import scalar_series
from jaxfilter.models.switching import starts
from jaxfilter.models.switching.base import Switching, blank_values, even_moves
from jaxfilter.support.checks import require_count

_MOST_HISTORIES = 1024


class MarkovAutoregression(Switching):
    """Hamilton's (1989) autoregression about a mean that switches with a Markov chain of regimes.

    y - mean = ar @ (the last values of y, each less the mean of its own regime) + scale e, for a standard
    normal e. A parameter switches if it has an entry or a row for each regime; ar and scale follow the
    present regime. The likelihood is conditional on the first values. The state is the present regime, and
    then the one at each lag. For a mean that adjusts gradually, or for inputs, use MarkovRegression.

    Starting values take the settings num_regimes, order, switching_mean, switching_coefficients and
    switching_variance.

    There may be 1,024 combinations of regimes at most. `fit` numbers the regimes by increasing mean; if that
    does not switch, by scale, and then by the first coefficient. The likelihood is that of statsmodels, whose
    transition matrix is the transpose. But with a switching variance and p > 1 lags, statsmodels 0.15 takes
    the variance from the regime of p - 1 periods before.

    Args:
        transition_matrix: Row i holds the probabilities of moving from regime i.
        mean: A number, or one for each regime.
        scale: The deviation of the shocks: a number, or one for each regime.
        ar: The coefficients of the lags, the latest first: a vector, or a row for each regime.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> model = jf.models.MarkovAutoregression([[0.9, 0.1], [0.2, 0.8]], [0.0, 3.0], 1.0, ar=[0.3])
        >>> print(np.asarray(jf.smooth(model, [0.1, -0.4, 2.9, 3.3]).probabilities()[1:, 1]).round(1))
        [0.1 1.  1. ]
    """

    mean: Array = param()
    scale: Array = param(positive)
    ar: Array = param()

    _axes: ClassVar = {"mean": 0, "scale": 0, "ar": 1}

    def __check_init__(self) -> None:
        if self.mean is None or self.ar is None:
            raise ValueError("MarkovAutoregression needs a mean and ar. Without one, use MarkovRegression.")
        if np.ndim(self.ar) and (count := len(self.transition_matrix) ** (self._lags + 1)) > _MOST_HISTORIES:
            raise ValueError(
                f"{len(self.transition_matrix)} regimes and {self._lags} lags make {count:,} histories, and "
                f"{_MOST_HISTORIES:,} is the most. MarkovRegression with ar needs no histories."
            )

    def initial(self) -> Any:
        chances = self.stationary_probabilities
        for _ in range(self._lags):
            chances = jnp.einsum("ij,i...->ji...", self.transition_matrix, chances, precision="highest")
        return Regimes(chances)

    def transition(self, x: Array, u: PyTree) -> Any:
        return Regimes(jnp.asarray(self.transition_matrix)[x[0]], x[:-1])

    def observation(self, x: Array, u: PyTree) -> Any:
        if u.inputs is not None:
            raise ValueError("MarkovAutoregression takes no inputs. Use MarkovRegression with ar.")
        means = jnp.broadcast_to(self._in_regime("mean", x), x.shape)
        ar = self._in_regime("ar", x[0])
        loc = means[0] - jnp.sum(ar * means[1:]) + jnp.sum(ar * u.past)
        return IndependentNormal(loc, self._in_regime("scale", x[0]))

    def series(self, result: StateEstimates) -> dict[str, StateEstimates]:
        """The estimates of the present `regime` alone, from a result of `filter` or `smooth`."""
        rows: Any = (result.mean, result.variance, result.paths, getattr(result.beliefs, "points", None))
        mean, variance, paths, points = jax.tree.map(lambda x: x[..., 0], rows)
        beliefs = result.beliefs and dataclasses.replace(result.beliefs, points=points)  # type: ignore[call-arg]
        return {
            "regime": dataclasses.replace(result, mean=mean, variance=variance, paths=paths, beliefs=beliefs)
        }

    @classmethod
    def from_data(
        cls,
        y: ArrayLike,
        *,
        inputs: PyTree = None,
        num_regimes: int = 2,
        order: int = 1,
        switching_mean: bool = True,
        switching_coefficients: bool = False,
        switching_variance: bool = False,
    ) -> Self:
        """Means and least squares within a rough division of the times into regimes.

        Args:
            y: The observations.
            inputs: None.
            num_regimes: The number of regimes.
            order: The number of lags.
            switching_mean: Whether each regime has a mean of its own.
            switching_coefficients: Whether each has its own ar.
            switching_variance: Whether each has its own scale.
        """
        require_count("order", order, 1)
        blank = cls(
            even_moves(num_regimes),
            blank_values(num_regimes, switching_mean),
            blank_values(num_regimes, switching_variance),
            blank_values(num_regimes, switching_coefficients, order),
        )
        return blank._started(scalar_series(y, cls.__name__), None)

    def _design(self, y: np.ndarray, inputs: PyTree) -> starts.Design:
        blocks = {"mean": np.ones(len(y)), "ar": starts.lagged(y, self._lags)}
        return starts.Design.of(blocks, set(filter(self._switches, blocks)), len(self.transition_matrix))

    def _given_regimes(self, y: np.ndarray, design: starts.Design, path: Int[np.ndarray, " time"]) -> Any:
        means, gaps = starts.Design.of({"mean": np.ones(len(y))}, design.switching, design.regimes).fitted(
            y, path
        )
        lags = starts.Design.of({"ar": starts.lagged(gaps, self._lags)}, design.switching, design.regimes)
        slopes, errors = lags.fitted(gaps, path)
        return {
            name: x.reshape(np.shape(getattr(self, name))) for name, x in (means | slopes).items()
        }, errors
