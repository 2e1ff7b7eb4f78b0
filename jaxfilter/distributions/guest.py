"""Lets TensorFlow Probability's mixtures, transforms and other wrappers hold our distributions."""

import functools
from types import ModuleType
from typing import Any

import jax.numpy as jnp


@functools.cache
def guest_class(distributions: ModuleType) -> Any:
    """A subclass of the base class in TensorFlow Probability's module `distributions`."""

    class Guest(distributions.Distribution):  # type: ignore[name-defined]
        def __init__(self, law: Any) -> None:
            self.law = law
            smooth = law.reparameterised
            kind = distributions.FULLY_REPARAMETERIZED if smooth else distributions.NOT_REPARAMETERIZED
            super().__init__(jnp.result_type(float), kind, False, True, {"law": law}, name="Guest")

        @classmethod
        def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
            return {}

        def _batch_shape(self) -> tuple[int, ...]:
            return self.law.batch_shape

        def _event_shape(self) -> tuple[int, ...]:
            return self.law.event_shape

        def _sample_n(self, n: int, seed: Any = None) -> Any:
            return self.law.sample(int(n), seed=seed)

    def forward(name: str) -> Any:
        return lambda self, *arguments: getattr(self.law, name)(*arguments)

    for name in ("log_prob", "cdf", "survival_function", "quantile", "mean", "variance"):
        setattr(Guest, f"_{name}", forward(name))
    return Guest
