"""What filters and smoothers need of a model. Refusals and the manual's table both come from these."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import ClassVar

from jaxfilter.core.structure import Structure


@dataclasses.dataclass(frozen=True)
class Need:
    """One thing that a filter needs of a model. The common ones are attributes of this class.

    Args:
        phrase: What is needed, to follow the words "it needs".
        lacking: A function of a `Structure`. It returns something false if the need is met, and otherwise
            True, or a more exact reason to follow the word "because".
    """

    phrase: str
    lacking: Callable[[Structure], str | bool | None]

    CONTINUOUS_STATE: ClassVar["Need"]
    SCALAR_STATE: ClassVar["Need"]
    TRANSITION_DENSITY: ClassVar["Need"]
    SMOOTH_DRAWS: ClassVar["Need"]
    MOMENTS: ClassVar["Need"]
    LINEAR_GAUSSIAN: ClassVar["Need"]


def unmet(needs: Iterable[Need], structure: Structure) -> str | None:
    """Why such a model fails the first of the `needs` that it does not meet; None if it meets all."""
    for need in needs:
        if reason := need.lacking(structure):
            return reason if isinstance(reason, str) else f"it needs {need.phrase}"
    return None


def lacking_moments(
    structure: Structure, roles: tuple[str, ...] = ("initial", "transition", "observation")
) -> str | None:
    """Which of the distributions in these `roles` has no mean and variance."""
    for role in roles:
        if family := getattr(structure, role)._traits.no_moments:
            return f"its {role} distribution is {family}"
    return None


def _rough_draws(structure: Structure) -> str | None:
    for law in (structure.initial, structure.transition):
        if law.discrete or not law.reparameterised:
            return f"draws from its {law.name} distribution do not move smoothly with the parameters"
    return None


def _not_linear_gaussian(structure: Structure) -> str | None:
    if structure.initial.name == "FlatStacked":
        return "the initial distribution of its latent variables is not Gaussian"
    if not (structure.initial.gaussian or structure.diffuse):
        return f"its initial distribution is {structure.initial.name}, not Gaussian"
    for role, law in (("transition", structure.transition), ("observation", structure.observation)):
        if not law.gaussian:
            return f"its {role} distribution is {law.name}, not Gaussian"
        if not law.additive:
            return f"the variance of its {role} depends on the state"
        if not law.linear:
            return f"the mean of its {role} is not linear in the state"
    return None


Need.CONTINUOUS_STATE = Need("a continuous state", lambda s: s.discrete_state)
# A filter that needs no density also serves a state that stays put with some probability.
UNCOUNTABLE_STATE = Need(
    "a continuous state", lambda s: s.initial._traits.countable or s.transition._traits.countable
)
Need.SCALAR_STATE = Need(
    "a scalar state",
    lambda s: (
        s.state_shape not in ((), (1,)) and f"it needs a scalar state, not one of shape {s.state_shape}"
    ),
)
Need.TRANSITION_DENSITY = Need(
    "a transition density",
    lambda s: (
        not s.transition.has_log_prob
        and f"its {s.transition.name} transition can be sampled, but has no log_prob"
    ),
)
Need.SMOOTH_DRAWS = Need("states whose draws move smoothly with the parameters", _rough_draws)
Need.MOMENTS = Need("means and variances", lacking_moments)
Need.LINEAR_GAUSSIAN = Need("a linear Gaussian model", _not_linear_gaussian)
