"""The checks on the argument `priors`, which `sample_posterior` and `learn` share."""

from collections.abc import Mapping
from typing import Any

from jaxfilter.core.addresses import element_of
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed
from jaxfilter.distributions import operations
from jaxfilter.inference.space import Block, Space


def priors_by_block(model: Model, space: Space, priors: Any) -> dict[str, Any]:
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


def require_prior_shape(block: Block, shape: tuple[int, ...]) -> None:
    """Raise unless a prior of this shape suits the parameter. A scalar one serves each element."""
    if shape not in ((), block.shape):
        raise ValueError(f"The prior of {block.name} has shape {shape}, but the parameter has {block.shape}.")


def as_prior(block: Block, law: Any) -> Any:
    """One parameter's prior in canonical form."""
    if not hasattr(law, "log_prob"):
        raise TypeError(f"The prior of {block.name} must be a distribution, not {law!r}.")
    law = operations.canonical(law)
    require_prior_shape(block, operations.value_shape(law))
    return law
