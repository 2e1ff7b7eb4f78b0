"""What a smoother is."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.beliefs.base import Belief
from jaxfilter.engine.driver import Problem, Run
from jaxfilter.engine.status import Status, first_code
from jaxfilter.numerics.stacks import select


class Smoothed(NamedTuple):
    """What a smoother returns."""

    forward: Run
    """The filter's pass, which gives the likelihood and the status."""
    beliefs: Belief
    """The distribution of each state given all observations, stacked along time."""
    paths: Float[Array, "path time *state"] | None


Smoother = Callable[[Problem, int, PRNGKeyArray | None], Smoothed]
"""A traceable function of the problem, the number of whole paths to draw (often zero) and a key for them."""


def with_codes(forward: Run, codes: Int[Array, " time"]) -> Run:
    """The run with a backward pass's failures and doubts added. The filter's own come first."""
    old = forward.status
    failure = first_code(jnp.where(codes < 100, codes, 0))
    doubt = first_code(jnp.where(codes < 100, 0, codes))
    failure = select(old.ok, failure, (old.code, old.time))
    doubt = select(old.warning == 0, doubt, (old.warning, old.warning_time))
    return forward._replace(status=Status(*failure, *doubt))
