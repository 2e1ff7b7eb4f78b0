"""What a fit keeps of its data, and which of the observations its likelihood scores."""

import copy
import hashlib
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxfilter.core.context import counted
from jaxfilter.core.model import Model, initial_of
from jaxfilter.core.simulation import Origin
from jaxfilter.core.structure import describe
from jaxfilter.core.timing import timed_data
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.penalty import penalised
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.setup import space_of
from jaxfilter.inference.smoothing import smooth
from jaxfilter.inference.space import Space
from jaxfilter.support.labels import as_pandas, labels_of
from jaxfilter.tracing import compiled


class Sample(NamedTuple):
    """The arguments of `fit` as the caller gave them, apart from the model and what is fixed."""

    y: Any
    inputs: PyTree
    method: Any
    key: Any
    priors: Any = None
    penalty: Any = None
    max_steps: int = 500
    is_panel: bool = False

    def copied(self) -> Self:
        """The sample with data of its own, which later changes to the caller's do not reach."""
        return self._replace(**copy.deepcopy({"y": self.y, "inputs": self.inputs}))

    def arguments(self) -> dict[str, Any]:
        """The keywords with which `fit` fits the same data again."""
        return {name: value for name, value in self._asdict().items() if name != "is_panel"}

    def problem(self, model: Model, fixed: tuple[str, ...]) -> tuple[Problem, Space]:
        """The problem of fitting `model` to these data, and its space, which may be empty."""
        problem = prepare(model, self.y, self.method, self.key, self.inputs, totals=True)
        space = space_of(problem.model, fixed, self.priors).for_climbing()
        return penalised(problem, space, self.priors, self.penalty), space

    def origin(self, model: Model) -> Origin:
        """What a simulation of the fitted `model` takes from these data."""
        y, inputs = timed_data(model, self.y, self.inputs)
        structure, state = describe(model, inputs), None
        if structure.diffuse:
            key = jax.random.key(0, impl="threefry2x32") if self.key is None else self.key
            found = smooth(model, self.y, self.method, key=key, inputs=self.inputs, keep_beliefs=False)
            first = np.asarray(found.mean)[0]
            state = np.where(flat_states(model).reshape(first.shape), first, np.nan)
        times = labels_of(as_pandas(self.y), self.inputs).times
        return Origin(len(y), self.inputs, times, state, conditioned_on(structure._reads, y))


def conditioned_on(reads: Any, y: Any) -> Float[np.ndarray, "past ..."] | None:
    """The first observations, if a model that `reads` its past is conditional on them."""
    return y[: reads.past].reshape(-1, *reads.shape) if reads and reads.past and reads.condition else None


def flat_states(model: Model) -> Bool[np.ndarray, " n"]:
    """Which components of the first state have a flat prior; a single False if none has."""
    return np.asarray(compiled(_flat)(model))


def _flat(model: Model) -> Any:
    return getattr(initial_of(model), "flat", np.zeros(1, bool))


def observed_times(y: Any) -> Bool[np.ndarray, " time"]:
    """The times at which something was observed."""
    return np.isfinite(y).reshape(len(y), -1).any(axis=1)


def scored_fields(problem: Problem, increments: Float[np.ndarray, " time"] | None) -> dict[str, Any]:
    """The fields of a `Fit` that say which observations it scores.

    The `increments` are zero where a flat prior spends an observation. Without them those are the first.
    """
    y = np.asarray(problem.y, np.float64)
    observed, scored = observed_times(y), observed_times(counted(problem.structure._reads, y))
    if problem.structure.diffuse and increments is not None:
        scored &= np.abs(increments) > 64 * np.finfo(jax.numpy.result_type(float)).eps
    elif problem.structure.diffuse:
        scored &= np.cumsum(scored) > flat_states(problem.model).sum() // y[0].size
    # Flat states may take up only a part of a vector, at a time that then counts as scored.
    part = flat_states(problem.model).sum() % y[0].size if problem.structure.diffuse and y[0].size > 1 else 0
    values = np.append(np.nan_to_num(y[scored], nan=np.inf), part) + 0.0  # A zero loses its sign.
    digest = hashlib.sha256(values.astype("<f8").tobytes())
    return {
        "num_observations": int(scored.sum()),
        "_unscored": tuple(np.flatnonzero(observed & ~scored).tolist()),
        "_digest": digest.hexdigest()[:16],
    }
