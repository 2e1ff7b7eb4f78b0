"""The state-space model: three distributions."""

import abc
from typing import Any, Self

from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter.core.context import unit_of
from jaxfilter.core.named_states import Layout, layout_of
from jaxfilter.core.parameters import Parameterised
from jaxfilter.distributions import operations, tfp
from jaxfilter.tracing import traced_once


class Model(Parameterised):
    """A state-space model. Subclass it, declare parameters with `param`, and write three methods.

    The first state is drawn from `initial()`, each later one from `transition(x, u)` given the state before,
    and each observation from `observation(x, u)`. `u` is that time's row of the inputs, or None.
    A model that needs earlier observations in `u`, or the gap since the last, declares that with `Reads`.
    The methods see one state, a scalar or a vector; the filters vectorise them.

    `initial` and `transition` may also return a dict or a named tuple of independent distributions. `x` then
    comes in the same form, and results hold the parts end to end, in the order of `initial`.

    The parts are independent given the state before; give dependent ones one joint distribution. Fields not
    declared with `param` are constants, and so is a distribution kept in a field. Mark strings and integers
    with `equinox.field(static=True)` if you take gradients. For such models in general, see Chopin and
    Papaspiliopoulos (2020).

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Level(jf.Model):
        ...     step: float = jf.param(jf.positive)
        ...     def initial(self): return dist.Diffuse()
        ...     def transition(self, x, u): return dist.Normal(x, self.step)
        ...     def observation(self, x, u): return dist.Normal(x, 1.0)
        ...
        >>> print(np.asarray(jf.filter(Level(0.5), [0.3, 1.2, 0.8, 1.9]).mean).round(2))
        [0.3  0.8  0.8  1.25]
    """

    @abc.abstractmethod
    def initial(self) -> Any:
        """The distribution of the first state."""

    @abc.abstractmethod
    def transition(self, x: Array, u: PyTree) -> Any:
        """The distribution of the state, given the previous state `x`."""

    @abc.abstractmethod
    def observation(self, x: Array, u: PyTree) -> Any:
        """The distribution of the observation, given the current state `x`."""

    @property
    def _identified_firmly(self) -> bool:
        """Whether its first observations are surely far from collinear, which makes a flat start cheap."""
        return False

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """A model with rough values taken from the data. `fit` starts from it when given the class."""
        raise NotImplementedError(
            f"{cls.__name__} cannot take starting values from the data. "
            f"Pass an instance, {cls.__name__}(...), or define its from_data method."
        )

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """A prior by name for each parameter that has one, for `sample_posterior` to fall back on.

        Args:
            y: The observations, from which a prior may take its scale.
            inputs: Their inputs.
        """
        return {}

    def _refuse_impossible(self, y: Any, inputs: PyTree) -> None:
        """Raise if the model rules these data out. `y` is a NumPy array or None; the inputs may be traced."""

    def _row_steps(self) -> str | None:
        """What takes one step a row, and so needs even times; None if nothing does."""
        return None if unit_of(self) else type(self).__name__

    def _always_possible(self) -> float:
        """An observation that `_refuse_impossible` accepts whatever the inputs are."""
        return 0.0


@traced_once
def state_layout(model: Model) -> Layout | None:
    """How the model names the parts of its state."""
    with tfp.default_floats():
        return layout_of(model.initial())


def _checked(model: Model, method: str, *args: Any) -> Any:
    layout = state_layout(model)
    with tfp.default_floats():
        distribution = getattr(model, method)(
            *((layout.named(args[0].ravel()), args[1]) if layout and args else args)
        )
        if layout and method != "observation":
            distribution = layout.joined(distribution, f"{type(model).__name__}.{method}")
    if not hasattr(distribution, "log_prob"):
        raise TypeError(
            f"{type(model).__name__}.{method} must return a distribution, such as dist.Normal(loc, scale), "
            f"but returned {type(distribution).__name__}."
        )
    return operations.canonical(distribution)


def initial_of(model: Model) -> Any:
    """The model's initial distribution in canonical form. Algorithms call the model only in these ways."""
    return operations.made_by(_checked, model, "initial")


def transition_of(model: Model, x: Array, u: PyTree) -> Any:
    """The model's transition distribution in canonical form.

    Args:
        model: The model.
        x: The previous state, as one array even if its parts have names.
        u: The `u` of that time's `Datum`.
    """
    return operations.made_by(_checked, model, "transition", x, u)


def observation_of(model: Model, x: Array, u: PyTree) -> Any:
    """The model's observation distribution in canonical form.

    Args:
        model: The model.
        x: The current state, as one array even if its parts have names.
        u: The `u` of that time's `Datum`.
    """
    return operations.made_by(_checked, model, "observation", x, u)
