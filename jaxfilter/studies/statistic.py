"""A user's statistic over a block of replications: batched if it is JAX code, or else one by one."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.errors import NonConcreteBooleanIndexError
from jaxtyping import Bool, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources
from jaxfilter.numerics.stacks import at
from jaxfilter.studies.design import Trial
from jaxfilter.studies.measures import as_named, spread


class Statistic:
    """`function(trial(shared, member))` for the members of each block."""

    def __init__(
        self,
        function: Callable[[Trial], Any],
        trial: Callable[[PyTree, PyTree], Trial],
        shared: PyTree,
        example: PyTree,
        count: int,
        budget: Resources,
    ) -> None:
        # A new function for each study, so that JAX sees the current values of what the user's one refers to.
        def traced(shared: PyTree, member: PyTree) -> PyTree:
            return OrderedDict(as_named(function(trial(shared, member)), jnp))

        self._on_host = lambda member: dict(as_named(function(trial(shared, member)), np))
        self._mapped: Mapped | None
        try:
            self._mapped = Mapped(traced, shared, example, count, budget)
        except (TypeError, NonConcreteBooleanIndexError):
            self._mapped = None  # It needs concrete values. A real mistake is raised again on the host.

    @property
    def size(self) -> int:
        """How many members keep the machine busy."""
        return 1 if self._mapped is None else self._mapped.size

    def __call__(
        self, members: PyTree, wanted: Bool[np.ndarray, " n"]
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """The values by label, NaN where not `wanted`, and the cause of each failure."""
        found: dict[str, np.ndarray] = {}
        causes, chosen = [""] * len(wanted), np.flatnonzero(wanted)

        def keep(index: Any, batch: dict[str, np.ndarray]) -> None:
            for label, column in spread(batch).items():
                found.setdefault(label, np.full(len(wanted), np.nan))[index] = column

        if self._mapped is not None and len(chosen):
            keep(chosen, self._mapped(at(members, chosen)))
        for number in chosen if self._mapped is None else ():
            try:
                values = self._on_host(at(members, number))
            except (ValueError, ArithmeticError, RuntimeError) as error:
                causes[number] = f"The statistic raised {type(error).__name__}: {error}"
            else:
                keep([number], {name: value[None] for name, value in values.items()})
        return found, causes
