"""What is known of a distribution whatever the values of its traced parameters."""

from collections.abc import Sequence
from typing import NamedTuple


class Traits(NamedTuple):
    """Facts that wrappers pass on. Apart from the first two, False means only that it is not known."""

    atoms: bool = False
    """Some values have a probability of their own."""
    density: bool = True
    """Some probability is spread continuously."""
    whole: bool = False
    """All values are whole numbers."""
    non_negative: bool = False
    """The support starts at zero."""
    unbounded: bool = False
    """The density is positive on the whole line."""
    fixed_support: bool = False
    """No parameter moves the support."""
    normal_mixture: bool = False
    """It is normal, or a mixture of normals whose variances may be zero."""
    circular: bool = False
    """Some component is an angle, with a periodic density."""
    sampled_only: bool = False
    """It has no `log_prob`."""
    no_moments: str | None = None
    """The family that leaves it without a known mean and covariance, and why."""
    fades: bool = False
    """The density falls smoothly to zero at any end of the support that can move."""
    opaque: bool = False
    """It is `sampled_only`, and its draws jump with the parameters in a way that has no known score."""
    smooth: bool = False
    """The log density is smooth on the whole line, with one mode."""
    tabulated: bool = False
    """Its density or its quantiles come from tables that are costly to build."""

    @property
    def moving_ends(self) -> bool:
        """Whether the density may jump at an end of the support that its parameters decide."""
        fixed = self.unbounded or self.fixed_support or self.circular or self.normal_mixture
        return self.density and not (fixed or self.fades or self.sampled_only)

    @property
    def countable(self) -> bool:
        """Whether some component is confined to a countable set, so that no normal can stand for it."""
        return not (self.density or self.normal_mixture)


WHOLE_LINE = Traits(unbounded=True, fixed_support=True)


def infinite_variance(family: str) -> str:
    """A value for `no_moments`."""
    return f"{family}, which has no finite variance"


def unknown_moments(family: str) -> str:
    """A value for `no_moments`."""
    return f"{family}, whose mean and covariance are not known"


def common(parts: Sequence[Traits]) -> Traits:
    """The traits of a choice among several distributions."""
    return Traits(
        atoms=any(part.atoms for part in parts),
        density=any(part.density for part in parts),
        whole=all(part.whole for part in parts),
        non_negative=all(part.non_negative for part in parts),
        unbounded=all(part.unbounded for part in parts),
        fixed_support=all(part.fixed_support for part in parts),
        normal_mixture=all(part.normal_mixture for part in parts),
        circular=any(part.circular for part in parts),
        sampled_only=any(part.sampled_only for part in parts),
        opaque=any(part.opaque for part in parts),
        no_moments=next((part.no_moments for part in parts if part.no_moments), None),
        fades=all(part.fades or part.unbounded for part in parts),
        tabulated=any(part.tabulated for part in parts),
    )
