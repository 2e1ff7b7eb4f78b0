"""Markov-switching regression."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxfilter.core.arguments import as_data
from jaxfilter.core.constraints import positive
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.distributions.regimes import Regimes
from jaxfilter.models.moments import scalar_series
from jaxfilter.models.switching import starts
from jaxfilter.models.switching.base import Switching, blank_values, even_moves
from jaxfilter.support.checks import require_count


class MarkovRegression(Switching):
    """A regression whose intercept, slopes and variance switch with a Markov chain of regimes.

    y = intercept + u @ coefficients + ar @ (the last values of y) + scale e, where e is standard normal and
    the first regime is stationary (Goldfeld and Quandt 1973). A parameter switches if it has an entry or a
    row for each regime. With ar, the likelihood is conditional on the first values.

    Starting values take the settings num_regimes, order (of ar), switching_mean, switching_coefficients (ar
    too) and switching_variance.

    `fit` numbers the regimes by increasing intercept; if that does not switch, by scale, and then by the
    first slope. The likelihood is that of statsmodels, whose transition matrix is the transpose.

    Args:
        transition_matrix: Row i holds the probabilities of moving from regime i.
        intercept: A number, one for each regime, or None for zero.
        scale: The deviation of the noise: a number, or one for each regime.
        coefficients: The slopes of the inputs: a vector, a row for each regime, or None.
        ar: The same for the last observations, the latest first.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], intercept=[0.0, 3.0], scale=1.0)
        >>> print(jf.smooth(model, [0.1, -0.4, 2.9, 3.3]).most_likely_path)
        [0 0 1 1]
    """

    intercept: Array | None = param()
    scale: Array = param(positive)
    coefficients: Array | None = param(default=None)
    ar: Array | None = param(default=None)

    _axes: ClassVar = {"intercept": 0, "scale": 0, "coefficients": 1, "ar": 1}

    def initial(self) -> Any:
        return Regimes(self.stationary_probabilities)

    def transition(self, x: Array, u: PyTree) -> Any:
        return Regimes(jnp.asarray(self.transition_matrix)[x])

    def observation(self, x: Array, u: PyTree) -> Any:
        loc = 0.0 if self.intercept is None else self._in_regime("intercept", x)
        if self.ar is not None:
            loc, u = loc + jnp.sum(self._in_regime("ar", x) * u.past), u.inputs
        needed = 0 if self.coefficients is None else np.shape(self.coefficients)[-1]
        if (given := _width(u, 0)) != needed:
            raise ValueError(
                f"MarkovRegression has coefficients for {needed} input(s), but was given {given}."
            )
        if needed:
            loc = loc + jnp.sum(self._in_regime("coefficients", x) * jnp.ravel(u))
        return IndependentNormal(loc, self._in_regime("scale", x))

    @classmethod
    def from_data(
        cls,
        y: ArrayLike,
        *,
        inputs: PyTree = None,
        num_regimes: int = 2,
        order: int = 0,
        switching_mean: bool = True,
        switching_coefficients: bool = True,
        switching_variance: bool = False,
    ) -> Self:
        """Least squares within a rough division of the times into regimes.

        Args:
            y: The observations.
            inputs: A column or a matrix of regressors, without a constant.
            num_regimes: The number of regimes.
            order: How many earlier observations are regressors too.
            switching_mean: Whether each regime has an intercept of its own.
            switching_coefficients: Whether each has its own slopes, of the inputs and of the lags.
            switching_variance: Whether each has its own scale.
        """
        require_count("order", order, 0)
        y, inputs = as_data(y, inputs)
        blank = cls(
            even_moves(num_regimes),
            blank_values(num_regimes, switching_mean),
            blank_values(num_regimes, switching_variance),
            blank_values(num_regimes, switching_coefficients, _width(inputs, 1)),
            blank_values(num_regimes, switching_coefficients, order),
        )
        return blank._started(scalar_series(y, cls.__name__), inputs)

    def _design(self, y: np.ndarray, inputs: PyTree) -> starts.Design:
        blocks = {"intercept": np.ones(len(y)), "coefficients": inputs, "ar": starts.lagged(y, self._lags)}
        used = {name: rows for name, rows in blocks.items() if getattr(self, name) is not None}
        return starts.Design.of(used, set(filter(self._switches, used)), len(self.transition_matrix))

    def _given_regimes(self, y: np.ndarray, design: starts.Design, path: Int[np.ndarray, " time"]) -> Any:
        values, errors = design.fitted(y, path)
        return {name: rows.reshape(np.shape(getattr(self, name))) for name, rows in values.items()}, errors


def _width(inputs: PyTree, first: int) -> int:
    """The number of regressors in inputs whose axes for them start at `first`."""
    if inputs is not None and not hasattr(inputs, "shape"):
        raise TypeError("The inputs of MarkovRegression must be one array or table, with a column for each.")
    return 0 if inputs is None else int(np.prod(inputs.shape[first:]))
