"""One-step forecasts with a new fit each day, as in section 5.4.2.

`jf.backtest` measures the curvature at every refit, which takes hundreds of evaluations. Here the curvature
is carried from day to day, and a refit takes a few.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from jaxfilter.forecasting.verb import forecast_from
from jaxfilter.inference.mle.climbing import climb
from jaxfilter.inference.mle.maximum import first_climb, settle
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.models import RealisedVolatility

_FITS_TO_A_CURVATURE, _MOST_STEPS = 100, 500
# Newton's step, in standard errors, within which a refit has converged.
_CLOSE_ENOUGH = 0.1


@eqx.filter_jit
def _forecast(model, space, vector, y, day):
    """The filter is one-sided, so its belief of the day before knows nothing of the later values of y."""
    model = space.model(model, vector)
    filtered = jf.filter(model, y, jf.filters.ErrorGrid())
    belief = jax.tree.map(lambda rows: rows[day - 1], filtered.beliefs)
    ahead = forecast_from(model, belief, filtered.method, filtered.status)
    lower, upper = ahead.quantile(jnp.array([0.025, 0.975]))[0]
    found = {"pit": ahead.pit(y[day])[0], "logarithmic": filtered.increments[day]}
    return found | {"lower": lower, "upper": upper, "warned": filtered.status.warning != 0}


def stretch(model, vector, y, days, refit):
    """The forecasts of `days`, from fits that start at the coordinates `vector`, or else at `model`."""
    problem, space = estimation_problem(model, y, jf.filters.ErrorGrid(), None, None, ())
    vector = starting_vector(space, model) if vector is None else vector
    basis, rows, converged = None, [], []
    for day in days:
        if (day - days[0]) % refit == 0:
            past = jnp.where(np.arange(len(y)) < day, problem.y, np.nan)
            objective = Objective(dataclasses.replace(problem, y=past), space)
            point = objective(vector)
            if basis is None:
                top = settle(objective, first_climb(objective, point, None, _MOST_STEPS), _MOST_STEPS)
                point, basis = top.point, top.curvature.whitened()
            point = climb(objective, point, basis, _MOST_STEPS)
            vector = point.vector
            converged.append(np.linalg.norm(point.gradient @ basis) < _CLOSE_ENOUGH)
        rows.append(_forecast(model, space, vector, y, np.int32(day)))
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return columns | {"converged": converged, "vector": vector}


def walk(out, law, y, first, refit):
    """The forecasts of y from the position `first` on, with a fit every `refit` days."""
    model, vector, parts = RealisedVolatility.from_data(y[:first], noise=law), None, []
    step = _FITS_TO_A_CURVATURE * refit
    for start in range(first, len(y), step):
        parts.append(
            out.kept(stretch, model, vector, y, list(range(start, min(start + step, len(y)))), refit)
        )
        vector = parts[-1].pop("vector")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
