"""Priors by name: their checks, their draws and their densities."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.core.addresses import element_of
from jaxfilter.core.constraints import Interval, positive, real
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, as_leaf, check_value, parameters, require_names, values_of
from jaxfilter.distributions import operations, packing, support
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal
from jaxfilter.inference.space import Block, Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import until_accepted

# A prior needs a few percent of its mass within the constraint for every particle to find a place.
_ROUNDS = 256


class RelativeNormal(eqx.Module):
    """A normal prior whose deviation is `factor` times the parameter named `to`.

    With a `SqrtInverseGamma` prior on that parameter, the pair is the usual normal-inverse-gamma prior (West
    and Harrison 1997).

    Args:
        loc: The mean.
        factor: What multiplies the other parameter to give the deviation.
        to: The name of that parameter, a scale.

    Example:
        >>> import jax, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model, y = jf.models.ScalarLinear(None, 0.5, 0.5, 0.2), [2.0, 1.7, 1.2, 1.1]
        >>> priors = {"phi": jf.learners.RelativeNormal(0.5, 0.4, to="state_scale")}
        >>> priors["state_scale"] = dist.SqrtInverseGamma(5.0, 1.0)
        >>> result = jf.learn(model, y, key=jax.random.key(0), priors=priors, fixed=["noise_scale"])
        >>> print(0.6 < result.params["phi"].mean[-1] < 0.9)
        True
    """

    loc: Any = eqx.field(converter=as_leaf)
    factor: Any = eqx.field(converter=as_leaf)
    to: str = eqx.field(static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_value(self, "loc", real, self.loc)
        check_value(self, "factor", positive, self.factor)


class Priors(eqx.Module):
    """The free parameters, and their joint prior, which is cut off at their constraints."""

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

    def log_density(
        self, model: Model, vector: Float[Array, " k"], jacobian: bool = True
    ) -> Float[Array, ""]:
        """The density of the unconstrained vector, or without the `jacobian` that of the natural values.

        It is not renormalised for the cut. `model` gives the values of what is fixed.
        """
        values = model.params | {block.name: block.natural(vector) for block in self.space.blocks}
        total = jnp.zeros(())
        for block in self.space.blocks:
            with jax.numpy_rank_promotion("allow"):
                total += operations.log_density(self.law(block.name, values), values[block.name])
            if jacobian:
                total += block.constraint._log_jacobian(block.free(vector))
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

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

    def trial(
        self, model: Model, key: PRNGKeyArray, count: int
    ) -> tuple[dict[str, Array], Bool[Array, " n"]]:
        """Joint draws that are not cut off, and which of them lie within the constraints."""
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

        draws = {n: self.sample(n, jax.random.fold_in(key, i), count) for i, n in enumerate(self.names)}
        return jax.vmap(relate, axis_size=count)(draws)

    def draw(self, model: Model, key: PRNGKeyArray, count: int) -> tuple[dict[str, Array], Bool[Array, " n"]]:
        """Joint draws within the constraints, and which of them could be made. The rest are the model's."""
        own = values_of(model, self.names)

        def fill(values: dict[str, Array], made: Array) -> dict[str, Array]:
            return {name: jnp.where(made, value, own[name]) for name, value in values.items()}

        values, made = until_accepted(lambda key: self.trial(model, key, count), key, _ROUNDS)
        return jax.vmap(fill)(values, made), made


def as_priors(model: Model, space: Space, priors: Any, proper: bool = True) -> Priors:
    """Check the priors of the parameters in `space`. Unless they must be `proper`, one may be flat."""
    priors = _by_block(model, space, priors)
    laws = {}
    for block in space.blocks:
        name, law = block.name, priors[block.name]
        if isinstance(law, RelativeNormal):
            _check_reference(model, priors, name)
            law = dataclasses.replace(law, loc=as_float(law.loc), factor=as_float(law.factor))
            _require_shape(block, np.broadcast_shapes(law.loc.shape, law.factor.shape))
        else:
            read = _read(block, law)
            if proper and (support.is_discrete(read) or isinstance(read, Diffuse)):
                raise ValueError(
                    f"The prior of {name} must be proper and continuous. For a few values, learn with each "
                    "one fixed, and pass the results to jf.compare_models."
                )
        laws[name] = packing.pack(law)
    return Priors(space, laws)


def _by_block(model: Model, space: Space, priors: Any) -> dict[str, Any]:
    """The prior of each block. An entry may name a subtree or an element, and the narrowest one counts."""
    if not isinstance(priors, Mapping):
        raise TypeError(
            "priors must map parameter names to distributions, as in {'phi': dist.Beta(20, 1.5)}."
        )
    given: dict[str, Any] = {}
    reaches = {address: addressed(model, address, "priors") for address in priors}
    for address in sorted(reaches, key=lambda address: (-len(reaches[address]), len(address))):
        given |= dict.fromkeys(reaches[address], priors[address])
    found = {name: given.get(name, given.get(element_of(name)[0])) for name in space.names}
    if missing := [name for name, law in found.items() if law is None]:
        raise ValueError(
            f"No prior for {', '.join(missing)}. Give each parameter a prior, or list it in fixed."
        )
    return found


def _require_shape(block: Block, shape: tuple[int, ...]) -> None:
    """Raise unless a prior of this shape suits the parameter. A scalar one serves each element."""
    if shape not in ((), block.shape):
        raise ValueError(f"The prior of {block.name} has shape {shape}, but the parameter has {block.shape}.")


def _read(block: Block, law: Any) -> Any:
    """One parameter's prior in canonical form."""
    if not hasattr(law, "log_prob"):
        raise TypeError(f"The prior of {block.name} must be a distribution, not {law!r}.")
    law = operations.canonical(law)
    _require_shape(block, operations.value_shape(law))
    return law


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
