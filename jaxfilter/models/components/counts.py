"""Families for counts (Durbin and Koopman 2012, section 9.3)."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import positive
from jaxfilter.core.parameters import param
from jaxfilter.models.components.family import CountFamily, Table, number_or_name, refuse


class _Exposed(CountFamily):
    """Counts whose mean is an exposure times exp(signal)."""

    _amount_field: ClassVar[str] = "exposure"
    _unit_mean: ClassVar[str] = "rate"

    def _log_mean(self, signal: Float[Array, "*series"], u: PyTree) -> Float[Array, "*series"]:
        # With no exposure the count is certain, and must not depend on the signal even by rounding.
        exposure = self._amount(u, signal.shape)
        return jnp.where(exposure == 0, -jnp.inf, signal + jnp.log(jnp.where(exposure == 0, 1.0, exposure)))

    def _check_counts(self, y: Table, amounts: Table) -> None:
        refuse((y > 0) & (amounts == 0), y, "An exposure of zero allows no count", "y")

    def _linked(self, y: Table, inputs: PyTree) -> tuple[Table, Table]:
        exposure = self._amounts(inputs, y)
        counts = np.where(exposure > 0, y + 0.5, np.nan)
        return np.log(counts / exposure), 1 / counts


class Poisson(_Exposed):
    """Poisson counts with mean `exposure` × exp(signal), in place of `Noise` (Durbin and Koopman 1997).

    Args:
        exposure: The population or the length of time behind each count: a number, or the name of an entry in
            a dictionary of inputs. That entry is one column, or one for each series.
        volatility: It must be None, because this family has no shocks.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.1), c.Poisson("people")), [4, 7, 0, 5]
        >>> inputs = {"people": [90, 110, 20, 100]}
        >>> series = model.series(jf.smooth(model, y, inputs=inputs), inputs=inputs)
        >>> print(f"{series['rate'].mean[-1]:.2f}")
        0.05
    """

    exposure: float | str = eqx.field(default=1.0, static=True, converter=number_or_name)

    def _distribution(self, signal: Float[Array, "*series"], factor: Float[Array, ""], u: PyTree) -> Any:
        return dist.Poisson(log_rate=self._log_mean(signal, u))


class NegativeBinomial(_Exposed):
    """Overdispersed counts with mean m = `exposure` × exp(signal), in place of `Noise` (Helske 2017).

    Args:
        shape: The variance is m + m² / shape, so a large shape gives `Poisson`. It is a parameter.
        exposure: A number or the name of an input, as for `Poisson`.
        volatility: It must be None, because this family has no shocks.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.1), c.NegativeBinomial(5.0)), [4, 17, 2, 4]
        >>> print(model.series(jf.smooth(model, y))["mean"].mean[-1].round())
        7.0
    """

    shape: float = param(positive, default=10.0)
    exposure: float | str = eqx.field(default=1.0, static=True, converter=number_or_name)

    def _distribution(self, signal: Float[Array, "*series"], factor: Float[Array, ""], u: PyTree) -> Any:
        return dist.NegativeBinomial(self.shape, logits=self._log_mean(signal, u) - jnp.log(self.shape))

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        return self.replace(shape=1 / np.diag(covariance).mean())


class Binomial(CountFamily):
    """Successes in `trials` whose log odds are the signal, in place of `Noise` (Durbin and Koopman 2000).

    Args:
        trials: A whole number, or the name of an entry in a dictionary of inputs. That entry is one column,
            or one for each series. The default suits a series of zeros and ones.
        volatility: It must be None, because this family has no shocks.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.1), c.Binomial("asked")), [4, 5, 0, 5]
        >>> inputs = {"asked": [10, 12, 3, 10]}
        >>> series = model.series(jf.smooth(model, y, inputs=inputs), inputs=inputs)
        >>> print(f"{series['probability'].mean[-1]:.1f}")
        0.4
    """

    _amount_field: ClassVar[str] = "trials"
    _unit_mean: ClassVar[str] = "probability"
    _inverse_link: ClassVar[Any] = staticmethod(jax.nn.sigmoid)

    trials: float | str = eqx.field(default=1, static=True, converter=number_or_name)

    def _distribution(self, signal: Float[Array, "*series"], factor: Float[Array, ""], u: PyTree) -> Any:
        return dist.Binomial(self._amount(u, signal.shape), logits=signal)

    def _check_counts(self, y: Table, amounts: Table) -> None:
        most = amounts[y > amounts][:1].sum()
        remedy = "Set trials to a number, or to the name of an input." * (self._input_name is None)
        refuse(y > amounts, y, f"A count cannot exceed its trials, here {most:.12g}", "y", remedy)

    def _linked(self, y: Table, inputs: PyTree) -> tuple[Table, Table]:
        trials = self._amounts(inputs, y)
        successes, failures = np.where(trials > 0, y + 0.5, np.nan), trials - y + 0.5
        return np.log(successes / failures), 1 / successes + 1 / failures
