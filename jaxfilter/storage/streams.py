"""The stored form of an online state. Its arrays go by name, so the file names none of their classes."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfilter.core.precision import FilterWarning
from jaxfilter.distributions.packing import unpack
from jaxfilter.learning.interface import Learner
from jaxfilter.numerics.stacks import by_path
from jaxfilter.storage.stream_checks import checked_calendar, require_like, require_sound
from jaxfilter.streaming import rows, steps
from jaxfilter.streaming.setup import Setup
from jaxfilter.streaming.state import Online


def take_apart(stream: Online) -> dict[str, Any]:
    stream._require_single()
    setup, problem = stream._setup, stream._problem
    optional = {"lag": setup.lag, "own_gaps": setup.own_gaps, "started": problem is not None}
    return {
        "model": setup.model,
        "method": stream.method,
        "key": problem.key if setup.key is None and problem is not None else setup.key,
        "priors": unpack(setup.priors),
        "fixed": setup.fixed,
        "calendar": setup.calendar and setup.calendar._asdict(),
        "inputs": None if problem is None else problem.inputs,
        "arrays": None if problem is None else by_path(stream._progress),
    } | {name: value for name, value in optional.items() if value}


def put_together(
    model: Any,
    method: Any,
    key: Any,
    priors: Any,
    fixed: Any,
    calendar: dict[str, Any] | None,
    inputs: PyTree,
    arrays: dict[str, Any] | None,
    lag: int = 0,
    own_gaps: bool = False,
    started: bool = False,
) -> Online:
    if type(lag) is not int or lag < 0 or type(own_gaps) is not bool:
        raise ValueError("lag must be a count, and own_gaps true or false")
    dates = None if calendar is None else checked_calendar(calendar)
    setup = Setup.of(model, method, key, priors, fixed, dates)
    setup = dataclasses.replace(setup, lag=lag, own_gaps=own_gaps)
    if arrays is None:
        if started or inputs is not None or (setup.calendar and setup.calendar.length):
            raise ValueError("the state has seen data, but its arrays are missing")
        return Online(setup)
    if not isinstance(arrays, dict):
        raise ValueError("the arrays must be listed by name")
    problem = setup.blank_problem(inputs)

    history = arrays.get("state.history.y")

    def first_step() -> steps.Progress:
        progress = steps.take(problem, None)[0]
        if isinstance(method, Learner) and history is not None:
            return progress._replace(state=method._with_room(progress.state, len(history)))
        return progress

    template = eqx.filter_eval_shape(first_step)
    expected = by_path(template)
    if set(expected) != set(arrays):
        state = {
            name.removeprefix("state."): array for name, array in arrays.items() if name.startswith("state.")
        }
        arrays = {name: array for name, array in arrays.items() if not name.startswith("state.")}
        arrays |= {f"state.{name}": array for name, array in problem.method._upgraded(state).items()}
    require_like(arrays, expected)
    if arrays["log_likelihood"].dtype.itemsize > template.log_likelihood.dtype.itemsize:
        message = (
            "This state was saved in float64 and goes on in float32. Switch on jax_enable_x64 before loading."
        )
        warnings.warn(message, FilterWarning, stacklevel=2)
    leaves = [jnp.asarray(arrays[name], like.dtype) for name, like in expected.items()]
    problem = rows.with_row(problem, problem.y.astype(jnp.result_type(float)), problem.inputs)
    stream = Online(setup, problem, jax.tree.unflatten(jax.tree.structure(template), leaves))
    require_sound(stream, arrays)
    return stream
