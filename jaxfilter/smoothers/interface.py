"""What a smoother is."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.beliefs import Belief
from jaxfilter.core.driver import Problem, Run


class Smoothed(NamedTuple):
    """What a smoother returns."""

    forward: Run
    """The filter's pass, which gives the likelihood and the status."""
    beliefs: Belief
    """The distribution of each state given all observations, stacked along time."""
    paths: Float[Array, "path time *state"] | None


Smoother = Callable[[Problem, int, PRNGKeyArray | None], Smoothed]
"""A traceable function of the problem, the number of whole paths to draw (often zero) and a key for them."""
