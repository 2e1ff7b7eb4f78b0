"""The arguments that all estimators share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.core.arguments import as_data, as_model
from jaxfilter.core.coefficients import flat_coefficients, named_by, with_coefficients
from jaxfilter.core.context import num_counted
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.space import Space
from jaxfilter.support.labels import without_gaps
from jaxfilter.tracing import compiled, is_traced


def as_fixed(fixed: Any) -> dict[str, Any] | tuple[str, ...]:
    """The argument `fixed` as a mapping to values or a tuple of names."""
    return dict(fixed) if isinstance(fixed, Mapping) else (fixed,) if isinstance(fixed, str) else tuple(fixed)


def starting_model(model: Any, y: Any, inputs: PyTree, fixed: Mapping[str, Any] | tuple[str, ...]) -> Model:
    """The model with the values in `fixed`. A model class takes the others from the data."""
    if isinstance(model, type) and issubclass(model, Model):
        y, inputs = as_data(y, inputs)
        model = model.from_data(y, inputs=without_gaps(inputs))
    model = named_by(as_model(model), inputs)
    if not isinstance(fixed, Mapping) and (flat := flat_coefficients(model, fixed)):
        raise ValueError(f"{flat[0]} has no value to be held at. Give one, as in fixed={{{flat[0]!r}: 0.0}}.")
    model = with_coefficients(model, fixed)
    if fixed and (flat := flat_coefficients(model)):  # An unknown name may be meant for one of these.
        addressed(with_coefficients(model, flat), fixed, "fixed")
    addressed(model, fixed, "fixed")
    return model.replace(**fixed) if isinstance(fixed, Mapping) else model


def space_of(model: Model, fixed: Any, priors: Any = None) -> Space:
    """The space of the free parameters, in which an element with a prior of its own is a block."""
    return Space.of(model, fixed, addressed(model, priors, "priors") if isinstance(priors, Mapping) else ())


def estimation_problem(
    model: Any, y: Any, method: Any, key: Any, inputs: PyTree, fixed: Any, priors: Any = None
) -> tuple[Problem, Space]:
    """The checked problem and the space of its free parameters. A model class starts from the data."""
    if is_traced((model, y, key, inputs)):
        raise TypeError("An estimator cannot run inside jit, grad or vmap; it compiles its own steps.")
    fixed = as_fixed(fixed)
    model = starting_model(model, y, inputs, fixed)
    model = with_coefficients(model, priors if isinstance(priors, Mapping) else ())
    problem = prepare(model, y, method, key, inputs, totals=True)
    if problem.structure._lags and not num_counted(problem.structure._reads, problem.y):
        raise ValueError(
            f"{type(model).__name__} is conditional on {problem.structure._lags} earlier observation(s), "
            "and no value of y follows so many known ones."
        )
    space = space_of(problem.model, fixed, priors).for_climbing()
    if not space.size:
        cause = "every parameter is fixed" if model.params else "no field is declared with jf.param"
        raise ValueError(f"There is nothing to estimate in {type(model).__name__}: {cause}.")
    return problem, space


def starting_vector(space: Space, model: Model) -> Float[np.ndarray, " k"]:
    """The model's coordinates, which must be finite."""
    vector = np.array(compiled(Space.vector)(space, model), np.float64)
    if not np.isfinite(vector).all():
        raise ValueError(
            "A zero variance or probability cannot be a starting value. "
            "Start it inside its range, or list the parameter in fixed."
        )
    return vector
