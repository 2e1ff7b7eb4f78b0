"""Which components can make a model together."""

from typing import Any

from jaxfilter.models.components.base import Component
from jaxfilter.models.components.family import Family
from jaxfilter.models.components.processes import Process, unit_among
from jaxfilter.support.limits import require_states


def require_compatible(components: tuple[Any, ...]) -> None:
    """Raise unless these are components that can be added up."""
    for part in components:
        if not isinstance(part, Component):
            raise TypeError(
                "Structural takes instances from jaxfilter.components as separate arguments, such as "
                f"Structural(Level(), Noise()), but got {part!r}."
            )
    roles = [part._role for part in components]
    if not any(part._size for part in components):
        raise ValueError("Structural needs at least one component other than noise, such as Level().")
    remedy = "Lower a period, an order, a number of harmonics or the number of inputs."
    require_states(sum(part._size or 0 for part in components), "This model", remedy)
    if roles.count("noise") > 1 and (family := next((p for p in components if isinstance(p, Family)), None)):
        raise ValueError(
            f"{type(family).__name__} takes the place of the noise, so leave out any other noise or family. "
            "For noise in the signal, add AR1(phi=0) and hold its phi."
        )
    for role in ("level", "slope", "noise"):
        if roles.count(role) > 1:
            raise ValueError(f"Structural takes at most one {role} component, but got {roles.count(role)}.")
    if "slope" in roles and "level" not in roles:
        raise ValueError("A Slope needs a Level to act on. For a smooth trend, add Level(scale=None).")
    if "slope" in roles and isinstance(components[roles.index("level")], Process):
        raise ValueError("IntegratedRandomWalk has its own slope, so leave out Slope.")
    unit_among(components)
    series = {part._num_series for part in components if part._num_series}
    if len(series) > 1:
        raise ValueError(f"The components describe different numbers of series: {sorted(series)}.")


def require_complete(components: tuple[Component, ...]) -> None:
    """Raise if the components still need values from the data, or leave the observation no density."""
    if blank := next((part for part in components if part._lacks), None):
        raise ValueError(
            f"{type(blank).__name__} does not know the number of series. Give its {blank._lacks}, or "
            "build the model with Structural.from_data(y, ...)."
        )
    first, *others = components
    if not others and first._num_shocks < (first._num_series or 0):
        raise ValueError("Fewer factors than series leave the series no density, so add Noise() or a family.")
