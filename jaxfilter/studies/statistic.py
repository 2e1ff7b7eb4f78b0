"""A user's statistic over a block of replications: batched if it is JAX code, or else one by one."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.errors import NonConcreteBooleanIndexError
from jaxtyping import Bool, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.numerics.stacks import at
from jaxfilter.studies.design import Trial
from jaxfilter.studies.measures import as_named, spread
from jaxfilter.studies.series import Setting


class Statistic:
    """`function(setting.trial(member))` for the members of each block. `role` names it in messages."""

    def __init__(
        self,
        function: Callable[[Trial], Any],
        setting: Setting,
        example: PyTree,
        count: int,
        budget: Resources,
        role: str = "statistic",
    ) -> None:
        # A new function for each study, so that JAX sees the current values of what the user's one refers to.
        def traced(setting: Setting, member: PyTree) -> PyTree:
            return OrderedDict(as_named(function(setting.trial(member)), jnp))

        self._on_host = lambda member, fit: dict(as_named(function(setting.trial(member, fit)), np))
        self._role = role
        self._mapped: Mapped | None
        # Other libraries, which estimators and tests often call, refuse traced values in ways of their own.
        refusals = (TypeError, NonConcreteBooleanIndexError) if role == "statistic" else Exception
        try:
            self._mapped = Mapped(traced, setting, example, count, budget)
        except refusals:
            self._mapped = None  # It needs concrete values. A real mistake is raised again on the host.

    @property
    def size(self) -> int:
        """How many members keep the machine busy."""
        return 1 if self._mapped is None else self._mapped.size

    def __call__(
        self, members: PyTree, wanted: Bool[np.ndarray, " n"], fits: Sequence[Fit | None] | None = None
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
                values = self._on_host(at(members, number), fits[int(number)] if fits else None)
            except (ValueError, ArithmeticError, RuntimeError) as error:
                causes[number] = f"The {self._role} raised {type(error).__name__}: {error}"
            else:
                keep([number], {name: value[None] for name, value in values.items()})
        return found, causes
