"""Turns a maximum into a `Fit`: natural units, standard errors, and sentences on what needs care."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, substitute, undeclared_modules
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.coefficients import coefficient_fields
from jaxfilter.inference.mle.collapse import find_collapse
from jaxfilter.inference.mle.fit_result import NO_ERRORS, Fit
from jaxfilter.inference.mle.maximum import Maximum
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.sample import scored_fields
from jaxfilter.inference.mle.singular import elements_of, singular_blocks
from jaxfilter.inference.mle.stale import find_stale
from jaxfilter.inference.space import Block, Space, natural_with_jacobian

STD_ERROR_KINDS = ("observed", "outer-product", "sandwich")
# Monte Carlo error of this share of a standard error adds one percent to the variance of an estimate.
_NEGLIGIBLE_SHARE = 0.1
_FEW_SCORES = (
    "There are too few times for the outer product of their scores to give standard errors for so many "
    "parameters. Use the observed information."
)


def report(objective: Objective, maximum: Maximum, kind: str) -> Fit:
    """The fit at `maximum`, with standard errors of the given kind."""
    problem, space, point = objective.problem, objective.space, maximum.point
    if objective.trains:
        model = space.concrete(problem.model, point.vector)
        found = trained_fit(objective, maximum, model, space, training_notes(objective, maximum))
        return dataclasses.replace(
            found,
            _increments=point.increments,
            **scored_fields(problem, point.increments),
            **coefficient_fields(problem.with_model(model)),
        )
    values, jacobian = natural_with_jacobian(space, point.vector)
    singular = singular_blocks(space, maximum.on_boundary)
    on_boundary, flat = _in_trouble(space, maximum, jacobian, values, singular)

    covariance = jacobian @ maximum.curvature.covariance(kind) @ jacobian.T
    undefined = on_boundary | flat | (not maximum.curvature.is_maximum and kind != "outer-product")
    given_boundary = covariance.copy() if on_boundary.any() and maximum.curvature.is_maximum else None
    covariance[undefined] = covariance[:, undefined] = np.nan
    covariance[flat, flat] = np.inf
    errors = np.sqrt(np.diag(covariance))

    monte_carlo_errors = log_likelihood_error = None
    if maximum.monte_carlo is not None:
        shifts = maximum.monte_carlo.gradients @ maximum.curvature.covariance("observed") @ jacobian.T
        monte_carlo_errors = np.where(undefined, np.nan, np.std(shifts, axis=0, ddof=1))
        log_likelihood_error = float(np.std(maximum.monte_carlo.values, ddof=1))

    model = substitute(problem.model, {name: as_leaf(value) for name, value in space.by_name(values).items()})
    labels, of_states = np.array(space.labels, object), coefficient_fields(problem.with_model(model))
    unidentified = (*labels[flat], *_unidentified(**of_states))

    stale = find_stale(problem, space, point.vector, point.increments)
    collapse = find_collapse(problem, space, point.vector)
    runaway = collapse is not None or (stale is not None and stale.runaway)
    blind = objective.blind_spot()
    notes = [
        stale.note(not maximum.converged or bool(point.status.warning)) if stale else "",
        collapse.note() if collapse else "",
        blind,
        "" if runaway else _convergence_note(maximum),
        _boundary_note(labels[on_boundary], singular),
        "" if runaway else _flat_note(unidentified),
        _FEW_SCORES * (kind == "outer-product" and maximum.curvature.outer_is_singular),
        _particle_note(objective, monte_carlo_errors, errors),
        point.status.message if point.status.warning else "",
        _undeclared_note(problem.model),
    ]
    return Fit(
        model=model,
        method=problem.method._reported,
        std_errors=space.by_parameter(model, errors),
        std_error_kind=kind,
        covariance=covariance,
        labels=tuple(labels),
        log_likelihood=point.value + point.penalty,
        penalty=point.penalty,
        converged=bool(maximum.converged) and not runaway and not blind,
        fixed=space.held(model),
        on_boundary=tuple(labels[on_boundary]),
        unidentified=unidentified,
        monte_carlo_errors=None
        if monte_carlo_errors is None
        else space.by_parameter(model, monte_carlo_errors),
        log_likelihood_error=log_likelihood_error,
        notes=tuple(note for note in notes if note),
        num_parameters=space.size,
        num_evaluations=objective.evaluations,
        _given_boundary=given_boundary,
        _increments=point.increments,
        **scored_fields(problem, point.increments),
        **of_states,
    )


def _unidentified(coefficients: Iterable[str] = (), coefficient_covariance: Any = ()) -> list[str]:
    return [name for i, name in enumerate(coefficients) if np.isinf(coefficient_covariance[i, i])]


def trained_fit(objective: Objective, maximum: Maximum, model: Model, space: Space, notes: list[str]) -> Fit:
    """The fit of a `model` whose free parameters, those of `space`, were trained."""
    return Fit(
        **without_errors(objective.problem.with_model(model), space, notes),
        log_likelihood=maximum.point.value + maximum.point.penalty,
        penalty=maximum.point.penalty,
        converged=maximum.converged and not objective.blind_spot(),
        log_likelihood_error=None,
        num_evaluations=objective.evaluations,
    )


def without_errors(problem: Problem, space: Space, notes: Iterable[str]) -> dict[str, Any]:
    """The fields that all fits without standard errors share. The problem's model is the fitted one."""
    return scored_fields(problem, None) | {
        "model": problem.model,
        "method": problem.method._reported,
        "std_errors": space.by_parameter(problem.model, np.full(len(space.labels), np.nan)),
        "std_error_kind": NO_ERRORS,
        "covariance": np.zeros((0, 0)),
        "labels": tuple(space.labels),
        "fixed": space.held(problem.model),
        "on_boundary": (),
        "unidentified": (),
        "monte_carlo_errors": None,
        "notes": tuple(note for note in notes if note),
        "num_parameters": space.size,
    }


def training_notes(objective: Objective, maximum: Maximum) -> list[str]:
    """Sentences on a trained fit, some of which may be empty."""
    unsettled = (
        f"The fit did not converge: the last tenth of the steps moved the log-likelihood by "
        f"{maximum.distance:.2g}. Raise max_steps, or pass an optimizer whose rate decays."
        if np.isfinite(maximum.distance)
        else "The fit did not converge: a step made the filter fail. Pass an optimizer with a lower rate."
    )
    return [
        "" if maximum.converged else unsettled,
        objective.blind_spot(),
        maximum.point.status.message if maximum.point.status.warning else "",
        _undeclared_note(objective.problem.model),
        f"The {objective.space.size:,} parameters were trained without the Hessian, so there are no standard "
        "errors. Judge the model on held-out data. For the errors of a few, fit again with the others fixed.",
    ]


def _undeclared_note(model: Model) -> str:
    names = ", ".join(undeclared_modules(model))
    return (
        names and f"The weights of {names} were held fixed. To train them, declare the field with jf.param()."
    )


def _in_trouble(
    space: Space, maximum: Maximum, jacobian: np.ndarray, values: np.ndarray, singular: list[Block]
) -> tuple[Bool[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The elements on a boundary, and those along a flat direction."""
    others = np.ones(space.size, bool)
    for block in singular:
        others[block.places] = False
    on_boundary = _most_affected(jacobian, values, maximum.on_boundary & others)
    for block in singular:  # It has coordinates to spare, which are flat through no fault of the data.
        first = space.labels.index(f"{block.name}[0,0]")
        own = elements_of(block, maximum.on_boundary | maximum.flat).ravel()
        on_boundary[first : first + len(own)] = own
    return on_boundary, np.any(jacobian[:, maximum.flat & others] != 0, axis=1) & ~on_boundary


def _most_affected(
    jacobian: Float[np.ndarray, "m k"], values: Float[np.ndarray, " m"], coordinates: Bool[np.ndarray, " k"]
) -> Bool[np.ndarray, " m"]:
    """The elements that each of the coordinates changes most, relative to their size."""
    effects = np.abs(jacobian[:, coordinates]) / np.maximum(np.abs(values), 1e-300)[:, None]
    return np.any((effects > 0) & (effects >= 0.999 * effects.max(axis=0)), axis=1)


def _convergence_note(maximum: Maximum) -> str:
    if maximum.converged:
        return ""
    cause = "the likelihood is still rising at the estimate"
    if not maximum.curvature.is_maximum:
        cause = "the likelihood curves upwards in some direction, so the estimate is not a maximum"
    elif maximum.distance > 0.01:
        cause = f"the maximum seems to be {maximum.distance:.2g} standard errors away"
    return f"The fit did not converge: {cause}. Allow more steps, start elsewhere, or use a finer filter."


def _boundary_note(labels: np.ndarray, singular: list[Block]) -> str:
    if not len(labels):
        return ""
    return (
        f"On the boundary of its range: {', '.join(labels)}. The likelihood never falls on the way there, so "
        "a standard error has no meaning, and the others are conditional on it. Consider fixing it, or a "
        "simpler model."
    ) + "".join(f" The matrix {b.name} is singular: it has fewer shocks than rows." for b in singular)


def _flat_note(labels: Sequence[str]) -> str:
    if not len(labels):
        return ""
    return (
        f"The likelihood is flat in a direction that involves {', '.join(labels)}: the data do not identify "
        f"{'it. Fix it' if len(labels) == 1 else 'them separately. Fix one of them'} or simplify the model."
    )


def _particle_note(objective: Objective, monte_carlo: np.ndarray | None, errors: np.ndarray) -> str:
    if monte_carlo is None:
        return ""
    usable = np.isfinite(monte_carlo) & (errors > 0)
    share = np.max(monte_carlo[usable] / errors[usable], initial=0.0)
    if share <= _NEGLIGIBLE_SHARE:
        return ""
    note = f"Monte Carlo error is up to {share:.0%} of a standard error."
    count = getattr(objective.problem.method, "num_particles", None)
    if count is None:
        return f"{note} Use more draws."
    enough = 2 ** math.ceil(math.log2(count * (share / _NEGLIGIBLE_SHARE) ** 2))
    return f"{note} About {enough} particles would bring it under {_NEGLIGIBLE_SHARE:.0%}."
