"""What a model may ask to know of a time besides its inputs: earlier observations, and the gap."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.support.checks import require_choice, require_count
from jaxfilter.support.dates.spacing import SECONDS_IN
from jaxfilter.support.labels import without_gaps
from jaxfilter.support.limits import require_memory
from jaxfilter.tracing import is_traced


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reads:
    """Declares, as a model's attribute or property `reads`, that it needs more of a time than its inputs.

    The model's `u` then has these fields, in filters, forecasts and simulations alike:

    - `u.inputs`: that time's row of the inputs, or None.
    - `u.past`: the last observations, the latest first, so that `u.past[0]` is y at t - 1.
    - `u.known`: which entries of `u.past` were observed. The others hold `fill`.
    - `u.gap`: the time since the row before, from the data's times or from `Gaps`. Times make the first 1.

    If a method reads `u.past` and never `u.known`, and so would take `fill` for a missing value, a warning
    says so. An observation that reads the first row's gap also brings one.

    A forecast beyond one step is exact if the filter's belief is made of normals and both equations are
    Gaussian and linear in the state and the past. Otherwise it averages over 16,384 simulated paths, which
    need no key and leave about 1% of a deviation in a mean or a central quantile. Errors on a grid of masses
    are forecast one step only.

    Args:
        past: How many earlier observations it reads.
        condition: If True, an observation counts only if all of its past is known. The likelihood is then
            conditional on the first `past` observations, and on as many after each missing one. If False all
            count, and the model should say what happens where `u.known` is false. An observation that does
            not count updates no state, but later times read it. The state moves at every time. Under True a
            forecast needs the last `past` values known.
        fill: The value of an unknown observation: one that is missing or lies before the first. A model that
            takes logarithms of them needs 1. A simulation starts with nothing known.
        shape: The shape of one observation: `(k,)` for a vector.
        gap: To read the gap, the unit in which dates are counted: "second", "minute", "hour", "day", "week",
            "month", "quarter" or "year". A year is 365.25 days. Times that are numbers are taken as they are.
            A month is a twelfth of a year, and a period counts from its start.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Drifting(jf.Model):  # an autoregression about a moving level
        ...     reads = jf.Reads(past=1)
        ...     def initial(self): return dist.Normal(0.0, 1.0)
        ...     def transition(self, x, u): return dist.Normal(x, 0.1)
        ...     def observation(self, x, u): return dist.Normal(x + 0.5 * u.past[0], 1.0)
        ...
        >>> print(np.asarray(jf.forecast(Drifting(), [0.3, 1.2, 2.8], horizon=3).mean).round(1))
        [2.5 2.3 2.3]
    """

    past: int = 0
    condition: bool = True
    fill: float = 0.0
    shape: tuple[int, ...] = ()
    gap: str | None = None

    def __post_init__(self) -> None:
        if self.gap is not None:
            require_choice("gap", self.gap, SECONDS_IN)
        require_count("past", self.past, 0)
        if not isinstance(self.condition, bool | np.bool_):
            raise TypeError(f"condition must be True or False, not {self.condition!r}.")
        if not isinstance(self.fill, numbers.Real) or not math.isfinite(self.fill):
            raise TypeError(f"fill must be one finite number that is no parameter, not {self.fill!r}.")
        if not isinstance(self.shape, tuple) or len(self.shape) > 1:
            raise TypeError(f"shape must be () for a scalar series or (k,) for a vector, not {self.shape!r}.")


class Context(NamedTuple):
    """The `u` of a model that declares `Reads`."""

    inputs: PyTree
    past: Float[Array, "past *observation"]
    known: Bool[Array, "past *observation"]
    gap: Float[Array, ""] | None


def reads_of(model: Any) -> Reads | None:
    """What a model declares. An attribute of that name which is something else is the model's own affair."""
    found = model.reads if hasattr(type(model), "reads") or "reads" in vars(model) else None
    return found if isinstance(found, Reads) else None


def unit_of(model: Any) -> str | None:
    """The unit of time of a model that reads the gap; None for any other."""
    return reads.gap if (reads := reads_of(model)) else None


def inputs_of(u: PyTree) -> PyTree:
    """One time's row of the inputs, whatever else the model reads."""
    return u.inputs if isinstance(u, Context) else u


def blank_past(reads: Reads | None) -> Any:
    """The observations before the first; None for a model that reads none."""
    return np.full((reads.past, *reads.shape), np.nan) if reads and reads.past else None


def pasts(reads: Reads, y: Any, before: Any = None) -> Float[Array, "times past *observation"]:
    """The past of each time, and of the time after the last, with NaN for unknown. `before` is the first."""
    before = np.full((reads.past, *reads.shape), np.nan) if before is None else before
    require_memory(8 * len(y) * reads.past * math.prod(reads.shape), {"past": reads.past, "y": y})
    rows = (jnp if is_traced((y, before)) else np).concatenate([before[::-1], y])
    return rows[np.arange(len(y) + 1)[:, None] + np.arange(reads.past)[None, ::-1]]


def counted(reads: Reads | None, y: Any, before: Any = None) -> Float[Array, "time *observation"]:
    """The observations, with NaN for those that the likelihood is conditional on."""
    if not (reads and reads.past and reads.condition):
        return y
    xp: Any = jnp if is_traced((y, before)) else np
    unknown = xp.isnan(pasts(reads, y, before)[:-1]).reshape(len(y), -1).any(axis=1)
    return xp.where(unknown.reshape(-1, *[1] * len(reads.shape)) & ~xp.isinf(y), np.nan, y)


def num_counted(reads: Reads | None, y: Any) -> int:
    """The number of times that add to the likelihood of a concrete series."""
    return int(np.isfinite(counted(reads, np.asarray(y))).reshape(len(y), -1).any(axis=1).sum())


def contexts(reads: Reads | None, inputs: PyTree, y: Any, before: Any = None) -> PyTree:
    """Each time's `u`, stacked."""
    if reads is None:
        return inputs
    past = pasts(reads, y, before)[:-1] if reads.past else np.zeros((len(y), 0))
    known = jnp.isfinite(past)
    gaps = inputs.values if reads.gap else None
    return Context(without_gaps(inputs), jnp.where(known, past, reads.fill), known, gaps)


def example_context(reads: Reads | None, row: PyTree) -> PyTree:
    """A `u` of the right shapes for one row of inputs. One that is complete comes back as it is."""
    if reads is None or isinstance(row, Context):
        return without_gaps(row)
    shape, gap = (reads.past, *reads.shape) if reads.past else (0,), jnp.ones(()) if reads.gap else None
    return Context(without_gaps(row), jnp.full(shape, reads.fill, float), jnp.ones(shape, bool), gap)


def with_observation(u: Context, y: Array, later: Context) -> Context:
    """The next time's `u`, which is `later` apart from its past, once `y` has been drawn under `u`."""
    past, known = (
        jnp.concatenate([new[None].astype(old.dtype), old])[:-1]
        for new, old in ((y, u.past), (jnp.ones(y.shape, bool), u.known))
    )
    return later._replace(past=past, known=known)
