"""The series of a `Structural` model's components, by name."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.engine.results import StateEstimates
from jaxfilter.models.components.family import Family
from jaxfilter.models.derived import increasing_series, latent_series, linear_series
from jaxfilter.tracing import compiled


@compiled
def named_series(model: Any, result: StateEstimates, inputs: PyTree) -> dict[str, StateEstimates]:
    """What `Structural.series` returns, in any order."""
    length = len(result.mean)
    rows, offsets = jax.vmap(lambda u: _rows(model, u), axis_size=length)(inputs), _offsets(model)
    found = {name: linear_series(result, loadings, offsets.get(name, 0.0)) for name, loadings in rows.items()}
    if isinstance(family := model.noise, Family):
        signal = found["signal"]
        means = jax.vmap(lambda u: family._means(u, signal.mean.shape[1:]), axis_size=length)(inputs)
        found |= {name: increasing_series(signal, family._inverse_link, x) for name, x in means.items()}
    for name in _volatile(model):
        found[f"{name}.volatility"] = latent_series(
            result,
            len(model._owners()),
            lambda z, name=name: model._scales(name, z),  # type: ignore[misc]
        )
    return found


def component_values(model: Any, state: Array, u: PyTree) -> dict[str, Array]:
    """The value of each of those series at one time."""
    (x, z), offsets = model.split(state), _offsets(model)
    found = {
        name: jnp.dot(rows, x, precision="highest") + offsets.get(name, 0.0)
        for name, rows in _rows(model, u).items()
    }
    if isinstance(family := model.noise, Family):
        unit = family._inverse_link(found["signal"])
        found |= {name: factor * unit for name, factor in family._means(u, unit.shape).items()}
    return found | {f"{name}.volatility": model._scales(name, z) for name in _volatile(model)}


def _rows(model: Any, u: PyTree) -> dict[str, Array]:
    """The weights of the linear state in each series that is linear in it."""
    rows, parts = model._loadings(u), model._parts()
    rows["signal"] = sum(rows.values(), jnp.zeros(()))
    for name, selector in model._selectors().items():
        if name == "slope":
            rows[name] = jnp.asarray(selector[0], float)
        elif parts[name]._role == "regression":
            rows[f"{name}.coefficients"] = jnp.asarray(selector, float)
        elif parts[name]._role == "factors":
            rows[f"{name}.values"] = jnp.asarray(selector[: parts[name]._num_shocks], float)
    return rows


def _offsets(model: Any) -> dict[str, Any]:
    return model._offsets() | {"signal": sum(model._offsets().values())}


def _volatile(model: Any) -> list[str]:
    """The components whose scale moves."""
    return [
        name
        for name, part in model._parts().items()
        if (part.volatility or model.volatility)
        and (part._num_series or getattr(part, "scale", None) is not None)
    ]
