"""Parts of a model whose parameters are estimated under a penalty."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core.parameters import Parameterised


class Penalised(Parameterised):
    """A part with a penalty. Its weights are leaves but not parameters, so a batch of fits can vary them."""

    @abc.abstractmethod
    def _penalty(self) -> Float[Array, ""]:
        """What estimators subtract from the log-likelihood."""

    @abc.abstractmethod
    def _penalty_weights(self) -> dict[str, Any]:
        """The weights of the penalty by name."""

    @abc.abstractmethod
    def _penalty_candidates(self) -> list[Self]:
        """Copies with settled weights for `fit` to choose from; only the part itself if it has no choice."""


def _is_penalised(node: Any) -> bool:
    return isinstance(node, Penalised)


def penalised_parts(model: Any) -> list[Penalised]:
    """The parts of a model that have a penalty."""
    return [node for node in jax.tree.leaves(model, is_leaf=_is_penalised) if _is_penalised(node)]


def penalty_of(model: Any) -> Float[Array, ""]:
    """The sum of a model's penalties; zero for most models."""
    return sum((part._penalty() for part in penalised_parts(model)), jnp.zeros(()))


def penalty_candidates(model: Any) -> list[Any]:
    """The model under each candidate penalty. Several parts take their candidates in step."""
    leaves, tree = jax.tree.flatten(model, is_leaf=_is_penalised)
    options = [leaf._penalty_candidates() if _is_penalised(leaf) else [leaf] for leaf in leaves]
    count = max(map(len, options), default=1)
    return [jax.tree.unflatten(tree, [each[i % len(each)] for each in options]) for i in range(count)]
