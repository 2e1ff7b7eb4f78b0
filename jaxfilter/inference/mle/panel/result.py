"""What `fit_panel` returns."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

from jaxfilter.inference.mle.fit_result import NO_ERRORS, Fit, InformationCriteria
from jaxfilter.support.tables import Text, summary_text

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PanelFit(InformationCriteria):
    """Maximum likelihood estimates for several series. Totals are over those in `fits`.

    The criteria `aic` and `bic` are those of Akaike (1974) and Schwarz (1978).

    Attributes:
        shared: The names of the parameters that have one value in all series.
        num_parameters: How many numbers were free, in all.

    Example:
        >>> import jaxfilter as jf
        >>> y = jf.data.nile().to_numpy()
        >>> panel = jf.fit_panel(jf.models.LocalLevel, {"a": y, "b": 2 * y})
        >>> print(panel.num_parameters, panel.num_observations)
        4 198
    """

    fits: dict[Hashable, Fit]
    """Each series' model, its own part of the likelihood, and standard errors that allow for the sharing."""
    failures: dict[Hashable, str]
    """Why each of the other series could not be fitted."""
    shared: tuple[str, ...]
    num_parameters: int

    @property
    def log_likelihood(self) -> float:
        """The sum over the series."""
        return sum(fit.log_likelihood for fit in self.fits.values())

    @property
    def num_observations(self) -> int:
        """The sum over the series."""
        return sum(fit.num_observations for fit in self.fits.values())

    @property
    def converged(self) -> bool:
        """Whether every series was fitted, and every fit converged."""
        return not self.failures and all(fit.converged for fit in self.fits.values())

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The tables of `Fit.to_frame`, one below another, indexed by series and parameter."""
        import pandas as pd

        tables = [fit.to_frame(level).assign(converged=fit.converged) for fit in self.fits.values()]
        pairs = [
            (name, label) for name, table in zip(self.fits, tables, strict=True) for label in table.index
        ]
        return pd.concat(tables).set_axis(pd.MultiIndex.from_tuples(pairs, names=["series", "parameter"]))

    def summary(self, level: float = 0.95) -> Text:
        """A table of the shared estimates and then each series' own, the totals, and any notes."""
        first = next(iter(self.fits.values()))
        header, *own = first._rows(level)
        rows = [header, *(row for row in own if self._is_shared(row[0]))]
        # After training, the series may be thousands.
        for name, fit in list(self.fits.items())[: 10 if first.std_error_kind == NO_ERRORS else None]:
            own = [row for row in fit._rows(level)[1:] if not self._is_shared(row[0])]
            rows += [[f"{name}: {label}", *cells] for label, *cells in own]
        facts = {
            "Series": f"{len(self.fits)}, with {self.num_observations} observations",
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
            "Converged": "yes" if self.converged else "NO",
        }
        return summary_text(
            f"{type(first.model).__name__} fitted with {first.method!r}", rows, facts, self.notes
        )

    def _is_shared(self, label: str) -> bool:
        within = (f"{label}.", f"{label}[")
        return any(
            name in (label, label.partition("[")[0]) or name.startswith(within) for name in self.shared
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on whatever needs care, each with the series that it concerns."""
        concerned: dict[str, list[str]] = {}
        for name, cause in self.failures.items():
            concerned.setdefault(f"Not fitted. {cause}", []).append(str(name))
        for name, fit in self.fits.items():
            for note in fit.notes:
                concerned.setdefault(note, []).append(str(name))
        return tuple(f"Series {_some(names)}: {note}" for note, names in concerned.items())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        facts = f"log_likelihood={self.log_likelihood:.3f}, converged={self.converged}"
        return f"PanelFit({len(self.fits)} series, {facts})"


def _some(names: list[str]) -> str:
    return ", ".join(names[:20]) + f" and {len(names) - 20} more" * (len(names) > 20)
