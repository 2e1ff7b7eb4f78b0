"""What filters share that keep a record of their own error beside their belief."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.engine.filter import Step
from jaxfilter.numerics.stacks import by_path


def doubting(step: Step, state: Any, code: Int[Array, ""] | int) -> Step:
    """The step with another `state`, and with the doubt `code` unless it has one of its own."""
    return Step(state, step.increment, jnp.where(step.warning != 0, step.warning, code))


def error_on_record(state: Any) -> Float[Array, ""] | None:
    """The error of the log-likelihood by the state's record; None if it keeps none."""
    record = getattr(state, "record", None)
    return None if record is None else record.error()


def with_fresh(arrays: dict[str, Any], record: Any) -> dict[str, Any]:
    """The arrays of a stored state, with this `record` if the release that wrote them kept none."""
    return by_path({"record": record}) | arrays
