"""What the Markov-switching models share: parameters that may switch, their order and their starts."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.core import chains
from jaxfilter.core.context import Reads
from jaxfilter.core.opt_in.switching import SwitchingModel
from jaxfilter.core.parameters import param, substitute
from jaxfilter.models.switching import starts
from jaxfilter.support.checks import require_count

_MOST_REGIMES = 16


class Switching(SwitchingModel):
    """A parameter switches if it has a first axis more than it needs, with an entry for each regime."""

    transition_matrix: Array = param(chains.transition_matrix)

    _axes: ClassVar[dict[str, int]]
    """The number of axes of each parameter if it does not switch. The first that does orders the regimes."""

    def __check_init__(self) -> None:
        count = len(self.transition_matrix) if np.ndim(self.transition_matrix) else 0
        for name, axes in self._axes.items():
            shape = np.shape(value := getattr(self, name))
            switches = len(shape) == axes + 1 and shape[0] == count
            if value is not None and count and not (all(shape) and (switches or len(shape) == axes)):
                one, each = ("a number", "one") if axes == 0 else ("a vector", "a matrix with a row")
                raise ValueError(
                    f"{name} of {type(self).__name__} must be {one}, or {each} for each of the {count} "
                    f"regimes, but has shape {shape}."
                )

    @property
    def reads(self) -> Reads | None:
        """The earlier observations that the autoregression needs."""
        return Reads(past=self._lags) if self._lags else None

    @property
    def expected_durations(self) -> Float[Array, " regime"]:
        """For how many periods each regime lasts, on average."""
        return chains.expected_durations(self.transition_matrix)

    @property
    def stationary_probabilities(self) -> Float[Array, " regime"]:
        """The share of the time that is spent in each regime, and the distribution of the first."""
        return chains.stationary_probabilities(self.transition_matrix)

    def ordered(self) -> Self:
        """The regimes by increasing mean; if that does not switch by their scale, or their first slope."""
        values = {name: np.asarray(getattr(self, name)) for name in self._axes if self._switches(name)}
        if not values:
            return self
        order = np.lexsort([rows.reshape(len(rows), -1)[:, 0] for rows in reversed(values.values())])
        if np.all(np.diff(order) > 0):
            return self
        matrix = np.asarray(self.transition_matrix)[np.ix_(order, order)]
        return self.replace(transition_matrix=matrix, **{name: rows[order] for name, rows in values.items()})

    def other_starts(self, y: Float[np.ndarray, " time"], inputs: PyTree) -> list[Self]:
        """Least squares within each of several rough divisions of the times into regimes."""
        return list(self._starts(np.ravel(y).astype(float), inputs))

    def _starts(self, y: Float[np.ndarray, " time"], inputs: PyTree) -> Iterator[Self]:
        design = self._design(y, inputs)
        if not design.suffices(y):
            return
        allowed = np.asarray(self.transition_matrix) > 0
        for path in starts.divisions(y, design, self._switches("scale")):
            values, errors = self._given_regimes(y, design, path)
            scale = starts.scales(errors, path, design.regimes, self._switches("scale"), np.nanstd(y))
            values |= {"transition_matrix": starts.moves(path, allowed), "scale": scale}
            yield substitute(self, {name: np.asarray(value) for name, value in values.items()})

    @property
    def _lags(self) -> int:
        return 0 if self.ar is None else np.shape(self.ar)[-1]  # type: ignore[attr-defined]

    def _switches(self, name: str) -> bool:
        return np.ndim(getattr(self, name)) > self._axes[name]

    def _in_regime(self, name: str, regime: Array) -> Array:
        value = jnp.asarray(getattr(self, name))
        return value[regime] if self._switches(name) else value

    def _refuse_impossible(self, y: Any, inputs: PyTree) -> None:
        chains.require_stationary(self.transition_matrix)

    def _started(self, y: np.ndarray, inputs: PyTree) -> Self:
        """The first start for a model of these shapes."""
        if not any(map(self._switches, self._axes)):
            raise ValueError(f"Nothing switches in this {type(self).__name__}, so its regimes are all alike.")
        if (found := next(self._starts(y, inputs), None)) is None:
            raise ValueError(
                f"{type(self).__name__} has more coefficients than complete observations to take them from. "
                "Use fewer lags, inputs or regimes."
            )
        return found.replace(**found.ordered().params)

    @abc.abstractmethod
    def _design(self, y: np.ndarray, inputs: PyTree) -> starts.Design:
        """The regressors of the observation."""

    @abc.abstractmethod
    def _given_regimes(self, y: np.ndarray, design: starts.Design, path: Int[np.ndarray, " time"]) -> Any:
        """The coefficients by name and the errors, if the regimes were `path`."""


def blank_values(count: int, switches: bool, *shape: int) -> Any:
    """A parameter of the right shape, to be replaced by a start; None if it would be empty."""
    return np.ones((count,) * bool(switches) + shape) if all(shape) else None


def even_moves(count: int) -> Any:
    """A transition matrix for `count` regimes, to be replaced by a start."""
    require_count("num_regimes", count, 2, _MOST_REGIMES)
    return np.full((count, count), 1 / count)
