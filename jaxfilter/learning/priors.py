"""Priors by name: their checks, their draws and their densities."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxfilter.core.constraints import Interval, positive, real
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, check_value, parameters, require_names, values_of
from jaxfilter.distributions import operations, packing, support
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal
from jaxfilter.inference.bayes.priors import as_prior, priors_by_block, require_prior_shape
from jaxfilter.inference.space import Block, Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import until_accepted

# A prior needs a few percent of its mass within the constraint for every particle to find a place.
_ROUNDS = 256


class RelativeNormal(eqx.Module):
    """A normal prior whose deviation is `factor` times the parameter named `to`.

    With a `SqrtInverseGamma` prior on that parameter, the pair is the usual normal-inverse-gamma prior.
    """

    loc: Any = eqx.field(converter=as_leaf)
    factor: Any = eqx.field(converter=as_leaf)
    to: str = eqx.field(static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_value(self, "loc", real, self.loc)
        check_value(self, "factor", positive, self.factor)


class Priors(eqx.Module):
    """The parameters to learn, and their joint prior, which is cut off at their constraints."""

    space: Space = eqx.field(static=True)
    laws: dict[str, Any]

    @property
    def names(self) -> list[str]:
        """The parameters in the model's order."""
        return [block.name for block in self.space.blocks]

    def block(self, name: str) -> Block:
        """A parameter's shape and constraint."""
        return self.space.blocks[self.names.index(name)]

    def law(self, name: str, values: Mapping[str, Any]) -> Any:
        """The prior of one parameter, given the values of all."""
        law = self.laws[name]
        if isinstance(law, RelativeNormal):
            return IndependentNormal(law.loc, as_float(law.factor) * values[law.to])
        return operations.canonical(packing.unpack(law))

    def sample(self, name: str, key: PRNGKeyArray, count: int) -> Array:
        """Draws of one parameter, not cut off. A relative prior's scale counts as 1."""
        law, shape = self.laws[name], self.block(name).shape
        law = self.law(name, {law.to: 1.0} if isinstance(law, RelativeNormal) else {})
        # Some of TensorFlow Probability's samplers promote ranks, and warn when JAX has no float64.
        with warnings.catch_warnings(), jax.numpy_rank_promotion("allow"):
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            return as_float(
                law.sample((count,) if operations.value_shape(law) else (count, *shape), seed=key)
            )

    def draw(self, model: Model, key: PRNGKeyArray, count: int) -> tuple[dict[str, Array], Bool[Array, " n"]]:
        """Joint draws within the constraints, and which of them could be made. The rest are the model's."""
        own = model.params | values_of(model, self.names)

        def relate(draws: dict[str, Array]) -> tuple[dict[str, Array], Array]:
            values, inside = dict(draws), jnp.array(True)
            for name, law in self.laws.items():
                if isinstance(law, RelativeNormal):
                    loc = jnp.broadcast_to(law.loc, draws[name].shape)
                    values[name] = loc + (draws[name] - loc) * {**own, **draws}[law.to]
                constraint = self.block(name).constraint
                inside &= constraint.contains(values[name])
                inside &= jnp.isfinite(constraint.unconstrain(values[name])).all()
            return values, inside

        def trial(key: PRNGKeyArray) -> tuple[dict[str, Array], Array]:
            draws = {n: self.sample(n, jax.random.fold_in(key, i), count) for i, n in enumerate(self.names)}
            return jax.vmap(relate, axis_size=count)(draws)

        def fill(values: dict[str, Array], made: Array) -> dict[str, Array]:
            return {name: jnp.where(made, value, own[name]) for name, value in values.items()}

        values, made = until_accepted(trial, key, _ROUNDS)
        return jax.vmap(fill)(values, made), made


def as_priors(model: Model, space: Space, priors: Any) -> Priors:
    """Check the priors of the parameters in `space`."""
    priors = priors_by_block(model, space, priors)
    laws = {}
    for block in space.blocks:
        name, law = block.name, priors[block.name]
        if isinstance(law, RelativeNormal):
            _check_reference(model, priors, name)
            law = dataclasses.replace(law, loc=as_float(law.loc), factor=as_float(law.factor))
            require_prior_shape(block, np.broadcast_shapes(law.loc.shape, law.factor.shape))
        else:
            read = as_prior(block, law)
            if support.is_discrete(read) or isinstance(read, Diffuse):
                raise ValueError(
                    f"The prior of {name} must be proper and continuous. For a few values, learn with each "
                    "one fixed, and pass the results to jf.compare_models."
                )
        laws[name] = packing.pack(law)
    return Priors(space, laws)


def _check_reference(model: Model, priors: Mapping[str, Any], name: str) -> None:
    other = priors[name].to
    require_names(model, [other], f"the prior of {name}")
    _, constraint, value = parameters(model)[other]
    is_scale = isinstance(constraint, Interval) and constraint.low >= 0 and not np.ndim(value)
    if not is_scale or isinstance(priors.get(other), RelativeNormal):
        raise ValueError(
            f"The prior of {name} is relative to {other}, which must be one positive number whose own prior "
            "is not relative."
        )
