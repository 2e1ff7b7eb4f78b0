"""What the samplers are given, and what they hand back."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxfilter.engine.filter import Filter


class Job(NamedTuple):
    """The sizes of a run, its random numbers and its progress bar."""

    num_chains: int
    num_samples: int
    num_warmup: int
    key: PRNGKeyArray
    tick: Callable[..., None]

    @property
    def total(self) -> int:
        return self.num_chains * self.num_samples

    def part(self, number: int) -> "Job":
        """The same job with independent random numbers."""
        return self._replace(key=jax.random.fold_in(self.key, number))

    def generator(self) -> np.random.Generator:
        """Random numbers on the host, which follow from the key."""
        return np.random.default_rng(np.asarray(jax.random.key_data(self.key)).tolist())


class Draws(NamedTuple):
    """Equally weighted draws of the unconstrained vector, and the sampler's own checks."""

    sampler: str
    vectors: Float[np.ndarray, "chain draw k"]
    log_likelihoods: Float[np.ndarray, "chain draw"]
    method: Filter
    acceptance_rate: float
    noise: float
    """The deviation of the log-likelihood between keys."""
    notes: tuple[str, ...] = ()
    sound: bool = True
    """False if another sampler should be tried."""
    tail_index: float | None = None
    divergences: int | None = None
    evidence: tuple[float, float] | None = None
    """The log of the integral of the density, and its standard error."""
