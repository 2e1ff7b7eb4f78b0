"""The checks on the argument `priors`, which `sample_posterior` and `learn` share."""

from collections.abc import Mapping
from typing import Any

from jaxfilter.core.model import Model
from jaxfilter.core.parameters import require_names
from jaxfilter.distributions import operations
from jaxfilter.inference.space import Block, Space


def require_priors(model: Model, space: Space, priors: Any) -> None:
    """Raise unless `priors` has an entry for each free parameter, and none for an unknown name."""
    if not isinstance(priors, Mapping):
        raise TypeError(
            "priors must map parameter names to distributions, as in {'phi': dist.Beta(20, 1.5)}."
        )
    require_names(model, priors, "priors")
    if missing := [block.name for block in space.blocks if block.name not in priors]:
        raise ValueError(
            f"No prior for {', '.join(missing)}. Give each parameter a prior, or list it in fixed."
        )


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
