"""How a run ended. Traced code cannot raise, so it reports a code and a time."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfilter.core.precision import FilterWarning
from jaxfilter.engine.codes import Code, sentence
from jaxfilter.numerics.stacks import select
from jaxfilter.tracing import is_traced


class FilterError(ValueError):
    """A filter failed where the work cannot go on without it."""


class Status(eqx.Module):
    """The first failure of a run and the first warning about its accuracy, each with its time.

    Attributes:
        code: The cause of the failure, or 0 if there was none. `message` puts it in words.
        time: The index at which the run failed, or -1.
        warning: The cause of the warning, or 0 if there was none.
        warning_time: The index at which that arose, or -1.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(noise_scale=123.0, level_scale=38.0), jf.data.nile()
        >>> status = jf.filter(model, y).status
        >>> print(bool(status.ok), int(status.warning))
        True 0
    """

    code: Int[Array, ""]
    time: Int[Array, ""]
    warning: Int[Array, ""]
    warning_time: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run had no failure. There may still be a `warning`."""
        return self.code == Code.OK

    @property
    def message(self) -> str:
        """A sentence with the cause and a remedy. For a batch of runs, it describes the first in trouble."""
        for codes, times in ((self.code, self.time), (self.warning, self.warning_time)):
            troubled = np.flatnonzero(codes)
            if troubled.size:
                code, time, doubt, when = (
                    int(np.ravel(x)[troubled[0]]) for x in (codes, times, self.warning, self.warning_time)
                )
                text = sentence(code, time)
                if code != doubt and doubt == Code.WRAPPED_INTEGERS and when <= time:
                    text = f"The filter failed at index {time}. {sentence(doubt, when)}"
                if code != doubt and doubt in (Code.LOST_DIGITS, Code.COARSE_FLOATS) and when <= time:
                    text = (
                        f"The filter failed at index {time}, probably from rounding. {sentence(doubt, when)}"
                    )
                return text if codes.ndim == 0 else f"{troubled.size} of {codes.size} runs: {text}"
        return sentence(Code.OK, -1)

    def __repr__(self) -> str:
        return "Status(traced)" if is_traced(self) else f"Status({self.message!r})"


def merged(first: Status, then: Status) -> Status:
    """The failure and the doubt of `first`, or where it has none, those of `then`."""
    failed = select(first.code != 0, (first.code, first.time), (then.code, then.time))
    return Status(*failed, *select(first.warning != 0, *((s.warning, s.warning_time) for s in (first, then))))


def first_code(codes: Int[Array, " time"]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The first code other than OK and its index, or OK and -1."""
    time = jnp.argmax(codes != Code.OK)
    return codes[time].astype(jnp.int32), jnp.where(codes[time] != Code.OK, time, -1).astype(jnp.int32)


def flag(
    condition: Bool[Array, "..."], code: int, otherwise: Int[Array, "..."] | int = 0
) -> Int[Array, "..."]:
    """The status `code` where the traced `condition` holds, and `otherwise` elsewhere; 0 is no trouble.

    Args:
        condition: Whether the trouble has occurred.
        code: A status code, as from `doubt` or `failure`.
        otherwise: The code if it has not, such as another `flag`.
    """
    return jnp.where(condition, int(code), otherwise).astype(jnp.int32)


def warn_if_troubled(status: Status, stacklevel: int = 3) -> None:
    """Outside of traced code, turn a failure or a doubt into a `FilterWarning`."""
    if not is_traced(status) and (np.any(status.code) or np.any(status.warning)):
        warnings.warn(status.message, FilterWarning, stacklevel=stacklevel)
