"""What `fit` returns."""

import dataclasses
import functools
import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import parameters
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.core.simulation import Origin
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.mle.derived import Derived, derived
from jaxfilter.inference.mle.sample import Sample
from jaxfilter.inference.space import plain
from jaxfilter.support.checks import tails
from jaxfilter.support.tables import Text, summary_text

if TYPE_CHECKING:
    import pandas as pd

Values = dict[str, float | np.ndarray]
_UNSTORED = {"stored": False}
NO_ERRORS = "none"
"""The `std_error_kind` of a fit that was trained."""


class FitWarning(UserWarning):
    """An estimator did not converge, or its result needs care."""


class InformationCriteria:
    """For a result that has `log_likelihood`, `num_parameters` and `num_observations`."""

    @property
    def aic(self: Any) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self: Any) -> float:
        """The Bayesian information criterion; lower is better."""
        return self.num_parameters * math.log(max(self.num_observations, 1)) - 2 * self.log_likelihood


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(InformationCriteria):
    """A maximum likelihood estimate. Mappings are by parameter name, in natural units.

    The criteria `aic` and `bic` are those of Akaike (1974) and Schwarz (1978).

    Attributes:
        std_error_kind: The argument `std_errors` of `fit`, or "none" for a fit that has no errors.
        converged: Whether the estimate is a maximum, as far as the search can tell.
        fixed: The names of the parameters and elements that were held.
        num_parameters: How many numbers were free, apart from flat `coefficients`.
        num_evaluations: How often the likelihood was evaluated.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> print([round(end, -1) for end in fit.intervals()["level_scale"]], fit.num_observations)
        [20.0, 90.0] 99
    """

    model: Model
    """The model at the estimate."""
    method: Filter
    """The filter that ran."""
    std_errors: Values
    """Zero for a fixed parameter, NaN on a boundary or after training, infinite along a flat direction."""
    std_error_kind: str
    covariance: Float[np.ndarray, "m m"]
    """The covariance of the estimates, in the order of `labels`; empty if the fit was trained."""
    labels: tuple[str, ...]
    """The elements of the free parameters, such as `phi` or `matrix[0,1]`."""
    log_likelihood: float
    """Without any penalty."""
    converged: bool
    fixed: tuple[str, ...]
    on_boundary: tuple[str, ...]
    """The labels of the estimates at an end of their range."""
    unidentified: tuple[str, ...]
    """The labels of the estimates along which the likelihood is flat."""
    monte_carlo_errors: Values | None
    """How far each estimate of a simulated fit would move with another key, as a standard deviation."""
    log_likelihood_error: float | None
    """The same for the log-likelihood."""
    notes: tuple[str, ...]
    """Sentences on whatever needs care, each with a remedy."""
    num_observations: int
    """The number of times that the likelihood scores. It is conditional on those that identify a flat
    state, or that come before the model's past is known."""
    num_parameters: int
    num_evaluations: int
    penalty: float = 0.0
    """Any penalty, less the log density of any priors. The fit maximises `log_likelihood - penalty`."""
    coefficients: dict[str, float] = dataclasses.field(default_factory=dict)
    """The estimates of constant states with a flat prior, such as those of a `Regression`."""
    coefficient_covariance: Float[np.ndarray, "c c"] = dataclasses.field(default_factory=lambda: np.eye(0))
    """Their covariance given the parameters, whatever the `std_error_kind` is."""
    _given_boundary: Float[np.ndarray, "m m"] | None = None
    """`covariance` with numbers for the estimates on a boundary too, if there are any."""
    _unscored: tuple[int, ...] = ()
    """The times of the observations that the likelihood is conditional on."""
    _digest: str = ""
    """The same for fits that score the same observations."""
    _increments: Float[np.ndarray, " time"] | None = dataclasses.field(default=None, metadata=_UNSTORED)
    _sample: Sample | None = dataclasses.field(default=None, metadata=_UNSTORED)
    _estimated_on: int = 0
    """The number of rows behind the estimates, if later ones were added without a refit."""
    _extend: Any = dataclasses.field(default=None, metadata=_UNSTORED)

    @property
    def y(self) -> Any:
        """The observations, with any that `extend` has added."""
        return self._data("fit.y").copied().y

    @property
    def inputs(self) -> Any:
        """Their inputs."""
        return self._data("fit.inputs").copied().inputs

    def extend(self, y: Any, *, inputs: Any = None, refit: bool = False) -> "Fit":
        """The fit of the data so far, followed by new rows.

        Args:
            y: The new rows, with time first. Any dates must follow the data's, and columns go by name.
            inputs: The inputs of those times.
            refit: Whether to estimate again, from the present estimates and with the same settings. If not,
                the parameters stay, and the likelihood and any flat `coefficients` are brought up to date.

        Example:
            >>> import jaxfilter as jf
            >>> flow = jf.data.nile()
            >>> fit = jf.fit(jf.models.LocalLevel, flow[:"1950"]).extend(flow["1951":])
            >>> jf.forecast(fit.model, fit.y).index[0].year
            1971
        """
        self._data("Taking new rows")
        return self._extend(self, y, inputs, refit)  # type: ignore[no-any-return]

    def _data(self, purpose: str = "This") -> Sample:
        """The one series that was fitted, with the other arguments."""
        if self._sample is None:
            raise ValueError(
                f"{purpose} needs the data, which a fit that was loaded, or is part of a larger one, does "
                "not hold. Fit them again from fit.model."
            )
        if self._sample.is_panel:
            raise ValueError(f"{purpose} needs the fit of one series, not of a panel.")
        return self._sample

    @functools.cached_property
    def _origin(self) -> Origin:
        """What `simulate` starts from."""
        return self._data("Simulating from a fit").origin(self.model)

    @property
    def params(self) -> Values:
        """The estimates, and the values of the fixed parameters."""
        return {name: plain(value) for name, value in self.model.params.items()}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float | np.ndarray, float | np.ndarray]]:
        """Wald intervals, symmetric on the log or logit scale so that they respect the constraints."""
        found, width = {}, statistics.NormalDist().inv_cdf(tails(level)[1])
        for name, (_, constraint, value) in parameters(self.model).items():
            reach = width * np.asarray(self.std_errors[name])
            low, high = constraint.ends(np.shape(value))
            move = np.vectorize(_move_within, otypes=[float])
            found[name] = plain(move(value, -reach, low, high)), plain(move(value, reach, low, high))
        return found

    def derive(self, function: Callable[[Model], ArrayLike], level: float = 0.95) -> Derived:
        """The estimate of a function of the model, with its standard error by the delta method.

        Like those of `intervals`, its interval respects the constraints. If the function depends on an
        estimate on a boundary, the interval is that of the profile likelihood.

        Args:
            function: From a model to a number or an array. It need not be written in JAX. It finds
                regression coefficients in the model's `params`.
            level: The coverage of the interval.

        Example:
            >>> import jaxfilter as jf
            >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
            >>> ratio = fit.derive(lambda model: model.level_scale / model.noise_scale)
            >>> print(round(ratio.estimate, 2), round(ratio.std_error, 2))
            0.31 0.16
        """
        found = derived(self, function, level)
        if not all(np.isfinite(part).all() for part in (found.std_error, *found.interval)):
            for note in found.notes:
                warnings.warn(note, FitWarning, stacklevel=2)
        return found

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each element of a parameter: `estimate`, `std_error`, and `lower` and `upper` at `level`.

        The `coefficients` follow them. A simulated fit also has `monte_carlo_error`.
        """
        import pandas as pd

        rows = dict(self._elements(level))
        names = ["estimate", "std_error", "lower", "upper", "monte_carlo_error"]
        columns = names[: 4 + (self.monte_carlo_errors is not None)]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)

    def _elements(self, level: float) -> Iterator[tuple[str, list[float]]]:
        for name, (low, high) in self.intervals(level).items():
            columns = [self.params[name], self.std_errors[name], low, high]
            columns += [] if self.monte_carlo_errors is None else [self.monte_carlo_errors[name]]
            for label, *numbers in zip(
                element_labels(name, np.shape(low)), *map(np.ravel, columns), strict=True
            ):
                yield label, numbers
        width, errors = statistics.NormalDist().inv_cdf(tails(level)[1]), np.diag(self.coefficient_covariance)
        for (label, value), error in zip(self.coefficients.items(), np.sqrt(errors), strict=True):
            numbers = [value, error, value - width * error, value + width * error]
            yield label, numbers + [np.nan] * (self.monte_carlo_errors is not None)

    def _remark(self, label: str) -> str:
        """Why an estimate has no standard error; empty if it should have one."""
        return (
            "fixed" * (label not in self.labels and label not in self.coefficients)
            or "boundary" * (label in self.on_boundary)
            or "flat" * (label in self.unidentified)
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self, level: float = 0.95) -> Text:
        """A table of the estimates with intervals at `level`, the fit's statistics, and any notes."""
        error = (
            ""
            if self.log_likelihood_error is None
            else f" (Monte Carlo error {self.log_likelihood_error:.2g})"
        )
        facts = {
            "Observations": str(self.num_observations)
            + f", given {len(self._unscored)} more" * bool(self._unscored),
            "Log-likelihood": f"{self.log_likelihood:.3f}{error}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
            "Standard errors": self.std_error_kind,
            "Converged": f"{'yes' if self.converged else 'NO'}, after {self.num_evaluations} evaluations",
        }
        if parts := penalised_parts(self.model):
            weights = (
                f"{name} {value:g}" for part in parts for name, value in part._penalty_weights().items()
            )
            facts["Penalty"] = f"{self.penalty:.3f} ({', '.join(weights)})"
        elif self.penalty:
            facts["Penalty"] = f"{self.penalty:.3f}, with the priors' negative log density"
        title = f"{type(self.model).__name__} fitted with {self.method!r}"
        return summary_text(title, self._rows(level), facts, self.notes)

    def _rows(self, level: float) -> list[list[str]]:
        if self.std_error_kind == NO_ERRORS:
            return self._rows_without_errors()
        tail = 50 * (1 - level)
        header = ["", "estimate", "std. error", f"{tail:g}%", f"{100 - tail:g}%"]
        rows = [header + ["MC error"] * (self.monte_carlo_errors is not None)]
        for label, numbers in self._elements(level):
            style = digits_for(numbers[0], numbers[1])
            cells = list(map(format, numbers, (style, ".3g", style, style, ".1g")))
            cells[4:] = [cell.replace("nan", "") for cell in cells[4:]]
            remark = self._remark(label)
            rows.append([label, cells[0], remark, *[""] * (len(cells) - 2)] if remark else [label, *cells])
        return rows

    def _rows_without_errors(self) -> list[list[str]]:
        """A row for each single number, and one for each array or pytree."""
        fields: dict[str, list[str]] = {}
        for name, found in parameters(self.model).items():
            fields.setdefault(".".join(map(str, found.path[: -1 if found.in_tree else None])), []).append(
                name
            )
        rows, values = [["", "estimate", ""]], self.params
        for field, names in fields.items():
            size = sum(np.size(values[name]) for name in names)
            shown = f"{size:,} values" if size > 1 else f"{np.ravel(values[names[0]])[0]:.4g}"
            rows.append([field, shown, "fixed" * set(names).issubset(self.fixed)])
        return rows + [[label, f"{value:.4g}", ""] for label, value in self.coefficients.items()]

    def __repr__(self) -> str:
        return f"Fit({self.model!r}, log_likelihood={self.log_likelihood:.3f}, converged={self.converged})"


def require_fit(fit: Any, user: str) -> None:
    """Raise unless `fit` is a `Fit` whose estimates rest on all of its data."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{user} takes the Fit that jf.fit returns, not a {type(fit).__name__}.")
    if fit._estimated_on:
        raise ValueError(f"{user} needs a maximum, but this fit has taken in new rows without a refit.")


def digits_for(value: float, error: float) -> str:
    """A format that shows at least four digits of a value, and enough to see its standard error."""
    needed = math.ceil(math.log10(abs(value) / error)) + 2 if value and 0 < error < math.inf else 0
    return f".{np.clip(needed, 4 if abs(value) < 1e3 else 6, 15)}g"


def _move_within(value: float, distance: float, low: float, high: float) -> float:
    """Move `value` by `distance` to first order, along a path that never leaves (low, high)."""
    if distance == 0 or math.isnan(distance):
        return value + distance
    below, above = np.float64(value - low), np.float64(high - value)
    with np.errstate(over="ignore", divide="ignore"):
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) / (1 + above / below * np.exp(-distance * (1 / below + 1 / above)))
        if math.isfinite(low):
            return low + below * np.exp(distance / below)
        return high - above * np.exp(-distance / above) if math.isfinite(high) else value + distance
