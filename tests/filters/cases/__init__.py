"""The filters under conformance test. Each module here lists the CASES of one family."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

import jaxfilter as jf


class Case(NamedTuple):
    method: jf.Filter
    accuracy: float
    """The largest error of a deterministic filter, or deviation of a random one, in units of the state."""
    vector_states: bool = True
    vector_observations: bool = True
    non_linear: bool = True
    counts: bool = True
    approximate: bool = False
    """Whether it is exact only for a linear Gaussian model, and otherwise keeps the first two moments."""
    quadrature: float = 0.0
    """The bias of a random filter's fixed quadrature rule, which no number of keys averages away."""
    rewritten: Callable[[jf.Model], jf.Model] | None = None
    """For a filter of finite states, the same model on nodes so fine that its answers are the same."""

    def form(self, model):
        return model if self.rewritten is None else self.rewritten(model)


def all_cases():
    modules = (
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    return [case for module in modules for case in module.CASES]
