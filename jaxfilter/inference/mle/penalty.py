"""What the arguments `priors` and `penalty` of `fit` take off the log-likelihood."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.addresses import element_of
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, values_of
from jaxfilter.distributions import operations
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.priors import Priors, as_priors
from jaxfilter.inference.space import Space
from jaxfilter.tracing import compiled


class Penalty(eqx.Module):
    """A user's `function` of the model, less the log density of the natural values under `priors`."""

    priors: Priors | None
    function: Callable[[Model], Any] | None
    shared: tuple[str, ...] = eqx.field(static=True, default=())
    """The parameters that a panel's series share. Each bears a part of their priors, and of the function."""
    members: int = eqx.field(static=True, default=1)

    def __call__(self, model: Model) -> Float[Array, ""]:
        total = jnp.zeros(())
        if self.function is not None:
            if jnp.shape(value := self.function(model)):
                raise ValueError(f"penalty must return one number, not an array of shape {jnp.shape(value)}.")
            total += value / self.members
        if self.priors is not None:
            values = model.params | values_of(model, self.priors.names)
            for name in self.priors.names:
                with jax.numpy_rank_promotion("allow"):
                    density = operations.log_density(self.priors.law(name, values), values[name])
                total -= density / (self.members if name in self.shared else 1)
        return total

    def among(self, members: int, shared: Collection[str]) -> Self:
        """The part of one among so many series, which are fitted together if they share anything."""
        return dataclasses.replace(self, shared=tuple(shared), members=members) if shared else self


def penalised(problem: Problem, space: Space, priors: Any, penalty: Any) -> Problem:
    """The problem with these arguments of `fit`. A parameter that has no prior has a flat one."""
    if penalty is not None and not callable(penalty):
        raise TypeError(
            f"penalty must be a function of the model, such as lambda model: model.phi**2, not {penalty!r}."
        )
    if isinstance(priors, Mapping):
        named = set(addressed(problem.model, priors, "priors"))
        space = space.only([name for name in space.names if {name, element_of(name)[0]} & named])
    if priors is None and penalty is None:
        return problem
    laws = None if priors is None else as_priors(problem.model, space, priors, proper=False)
    found = Penalty(laws, penalty)
    if not np.isfinite(compiled(Penalty.__call__)(found, problem.model)):
        raise ValueError(
            f"The fit cannot start from {problem.model!r}, where a prior has no finite density or the "
            "penalty is not finite. Start from other values."
        )
    return dataclasses.replace(problem, penalty=found)


def among(problem: Problem, members: int, shared: Collection[str]) -> Problem:
    """The problem of one of a panel's series, with its part of any penalty."""
    own: Any = problem.penalty
    return problem if own is None else dataclasses.replace(problem, penalty=own.among(members, shared))
