"""The default priors of structural components, in the units of the signal."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.arguments import as_data
from jaxfilter.core.constraints import Interval
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import parameters
from jaxfilter.models import priors
from jaxfilter.models.components.base import Component
from jaxfilter.models.components.family import Family
from jaxfilter.models.components.regression import Regression, inputs_for
from jaxfilter.support.labels import without_gaps


def component_priors(model: Model, parts: Mapping[str, Component], y: Any, inputs: PyTree) -> dict[str, Any]:
    """A prior for each parameter of the catalogue's components among the `parts` of `model`."""
    series, inputs = as_data(y, inputs)
    signal, inputs = np.asarray(series, np.float64).reshape(len(series), -1), without_gaps(inputs)
    if isinstance(family := parts.get("noise"), Family):
        signal = family._linked(signal, inputs)[0]
    found = {}
    for name, (_, constraint, value) in parameters(model).items():
        owner, _, field = name.rpartition(".")
        spread = np.atleast_1d(priors.deviation(signal))
        if isinstance(part := parts.get(owner), Regression) and field == "scale":
            rows = jax.vmap(part._loadings)(inputs_for(part, parts.values(), inputs))
            sizes = np.sqrt(np.nanmean(np.square(rows), axis=0))
            spread = spread.max() / np.where(sizes > 0, sizes, 1.0)
        if owner.rpartition(".")[2] == "volatility":
            found[name] = priors.persistence() if field == "phi" else priors.half_normal(1.0)
        elif part is not None and type(part).__module__.startswith("jaxfilter."):
            found[name] = _prior(field, constraint, np.asarray(value), spread, signal)
    return {name: law for name, law in found.items() if law is not None}


def _prior(
    field: str, constraint: Any, value: np.ndarray, spread: Float[np.ndarray, " series"], signal: np.ndarray
) -> Any:
    def each(sizes: np.ndarray) -> np.ndarray:
        return sizes if sizes.shape == value.shape else np.max(sizes)

    match field:
        case "scale":
            return priors.half_normal(each(spread))
        case "covariance":
            return dist.WishartTriL(float(len(value)), np.diag(spread / np.sqrt(len(value))))
        case "mean":
            return dist.Normal(0.0, 2.5 * each(np.atleast_1d(priors.root_mean_square(signal))))
        case "loadings":
            return dist.Normal(0.0, np.broadcast_to(spread[:, None], value.shape))
        case "coefficients" if value.shape[-1] == len(spread):
            return dist.Normal(0.0, np.broadcast_to(np.outer(spread, 1 / spread), value.shape))
        case "coefficients" | "ar" | "ma" | "seasonal_ar" | "seasonal_ma":
            return dist.Normal(0.0, 1.0)
        case "df":
            return dist.Gamma(2.0, 0.1)
        case "shape":
            return priors.around(10.0, 2.0)
        case "period" | "timescale":
            return priors.around(value)
    bounded = isinstance(constraint, Interval) and np.isfinite(constraint.high - constraint.low)
    return dist.Uniform(constraint.low, constraint.high) if bounded else None
