"""The arguments of `online`, kept until the first row of inputs shows what the model is like."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key, as_model
from jaxfilter.core.model import Model
from jaxfilter.core.structure import describe
from jaxfilter.distributions.packing import unpack
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.priors import as_priors
from jaxfilter.inference.selection import prepare, without_shortcut
from jaxfilter.inference.setup import as_fixed, space_of, starting_model
from jaxfilter.learning.interface import Learner
from jaxfilter.learning.learn import prepare_learning
from jaxfilter.streaming.calendar import Calendar


class Setup(eqx.Module):
    """What is to run. Priors mean a learner."""

    model: Model
    method: Filter | Learner | None
    key: PRNGKeyArray | None
    priors: dict[str, Any] | None
    fixed: tuple[str, ...] = eqx.field(static=True)
    calendar: Calendar | None = eqx.field(static=True)
    lag: int = eqx.field(static=True, default=0)
    """The lag at which the first data's inputs repeated y; 0 if they did not."""
    own_gaps: bool = eqx.field(static=True, default=False)
    """Whether gaps were given, so that the time of the last row is unknown."""

    @classmethod
    def of(
        cls, model: Any, method: Any, key: Any, priors: Any, fixed: Any, calendar: Calendar | None
    ) -> Self:
        """Check all that can be checked without data."""
        model = as_model(model)
        if not isinstance(method, Filter | Learner | None):
            raise TypeError(
                f"method must be a filter or a learner with its settings, such as Kalman(), not {method!r}."
            )
        if isinstance(method, Learner) and priors is None:
            raise ValueError(f"{type(method).__name__} learns parameters, so it needs priors.")
        if isinstance(method, Filter) and priors is not None:
            raise ValueError(
                f"priors need a learner from jf.learners, but {type(method).__name__} is a filter."
            )
        names = tuple(fixed := as_fixed(fixed))
        if names and priors is None:
            raise ValueError("A filter holds every parameter at its value, so fixed needs priors.")
        model = as_model(starting_model(model, None, None, fixed))
        if priors is not None:
            priors = as_priors(model, space_of(model, names, priors), priors).laws
        if key is not None or priors is not None or getattr(method, "random", False):
            key = as_key(key, "A learner" if method is None else type(method).__name__)
        return cls(model, method, key, priors, names, calendar)

    @property
    def learns(self) -> bool:
        """Whether parameters are learnt too."""
        return self.priors is not None

    def problem(self, y: Any, inputs: PyTree) -> Problem:
        """The problem that `filter` or `learn` would run on these data."""
        if self.priors is None:
            problem = prepare(self.model, y, self.method, self.key, inputs)
            # Later data may not suit a shortcut, and a stream cannot go back.
            return without_shortcut(problem) if self.method is None else problem
        return prepare_learning(self.model, y, self.method, self.key, inputs, unpack(self.priors), self.fixed)

    def blank_problem(self, inputs: PyTree) -> Problem:
        """The problem for one row of inputs, with a stand-in for its observation."""
        shape = describe(self.model, inputs).observation.shape
        return self.problem(np.full((1, *shape), self.model._always_possible()), inputs)
