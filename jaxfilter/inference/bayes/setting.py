"""The checked arguments of a posterior: its problem, its priors and its start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.addresses import element_of
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, values_of
from jaxfilter.distributions import operations
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.priors import Priors, as_priors
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import compiled


class Setting(NamedTuple):
    problem: Problem
    priors: Priors
    laws: dict[str, Any]
    """The priors as they were given, after the defaults that were added."""
    defaults: tuple[str, ...]


def setting_of(model: Any, y: Any, method: Any, key: Any, inputs: PyTree, priors: Any, fixed: Any) -> Setting:
    """Check the arguments. A parameter with no prior gets the model's default, if it has one."""
    priors = {} if priors is None else priors
    problem, space = estimation_problem(model, y, method, key, inputs, fixed, priors)
    defaults = default_priors(problem.model, space, priors, y, inputs)
    laws = defaults | dict(priors) if defaults else priors
    checked = as_priors(problem.model, space, laws, proper=False)
    start = space.concrete(problem.model, starting_vector(space, problem.model))
    for name, density in compiled(_densities)(checked, start).items():
        if not np.isfinite(density):
            value = np.asarray(values_of(start, [name])[name])
            raise ValueError(f"The prior of {name} has no density at its starting value {value}.")
    return Setting(problem, checked, dict(laws), tuple(defaults))


def default_priors(model: Model, space: Space, given: Any, y: Any, inputs: PyTree) -> dict[str, Any]:
    """The model's own priors for the free parameters that `given` leaves out."""
    if not isinstance(given, Mapping):
        return {}
    covered = set(addressed(model, given, "priors"))
    missing = {element_of(name)[0] for name in space.names if name not in covered} - covered
    own = model.default_priors(y, inputs=inputs) if missing else {}
    return {name: law for name, law in own.items() if name in missing}


def _densities(priors: Priors, model: Model) -> dict[str, Float[Array, ""]]:
    values = model.params | values_of(model, priors.names)
    return {n: operations.log_density(priors.law(n, values), as_float(values[n])) for n in priors.names}
