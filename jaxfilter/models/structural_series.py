"""The series of a `Structural` model's components, by name."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfilter.engine.results import StateEstimates
from jaxfilter.models.components.family import Family
from jaxfilter.models.derived import increasing_series, latent_series, linear_series
from jaxfilter.tracing import compiled


@compiled
def named_series(model: Any, result: StateEstimates, inputs: PyTree) -> dict[str, StateEstimates]:
    """What `Structural.series` returns, in any order."""
    length, parts = len(result.mean), model._parts()
    rows = jax.vmap(model._loadings, axis_size=length)(inputs)
    rows["signal"] = sum(rows.values(), jnp.zeros(()))
    for name, selector in model._selectors().items():
        repeated = jnp.broadcast_to(selector, (length, *selector.shape))
        if name == "slope":
            rows[name] = repeated[:, 0]
        elif parts[name]._role == "regression":
            rows[f"{name}.coefficients"] = repeated
        elif parts[name]._role == "factors":
            rows[f"{name}.values"] = repeated[:, : parts[name]._num_shocks]
    offsets = model._offsets() | {"signal": sum(model._offsets().values())}
    found = {name: linear_series(result, loadings, offsets.get(name, 0.0)) for name, loadings in rows.items()}
    if isinstance(family := model.noise, Family):
        signal = found["signal"]
        means = jax.vmap(lambda u: family._means(u, signal.mean.shape[1:]), axis_size=length)(inputs)
        found |= {name: increasing_series(signal, family._inverse_link, x) for name, x in means.items()}
    for name, part in parts.items():
        if (part.volatility or model.volatility) and (
            part._num_series or getattr(part, "scale", None) is not None
        ):
            found[f"{name}.volatility"] = latent_series(
                result,
                len(model._owners()),
                lambda z, name=name: model._scales(name, z),  # type: ignore[misc]
            )
    return found
