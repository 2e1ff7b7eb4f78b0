"""A local level with any noise and any shocks."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter.core.constraints import Constraint, interval, positive, real
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import Parameterised, as_leaf, param
from jaxfilter.distributions import operations, tfp
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import Diffuse, Gaussian, IndependentNormal
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.models.moments import scalar_series
from jaxfilter.models.robust_moments import level_scales
from jaxfilter.tracing import is_traced

_BY_BIJECTOR = {"Softplus": positive, "Identity": real}
_BY_FAMILY = {"Stable": {"alpha": interval(0.5, 2, closed="both"), "beta": interval(-1, 1, closed="both")}}

Declared = tuple[tuple[str, Constraint], ...]


class _Errors(Parameterised):
    """A distribution held as its arguments. A subclass declares those that are parameters."""

    family: type = eqx.field(static=True)
    declared: Declared = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    constants: dict[str, Any]

    def about(self, x: Array) -> Any:
        """The distribution of `x` plus an error."""
        arguments = {**dict(self.settings), **self.constants, **self.params}
        build = self.family if issubclass(self.family, Distribution) else tfp.Constructor(self.family)
        law = operations.canonical(build(**arguments))
        return IndependentNormal(x + law.loc, law.scale) if isinstance(law, Gaussian) else Shifted(law, x)  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        return _errors, (self.family, self.declared, self.settings, self.constants, self.params)


@functools.cache
def _errors_class(name: str, declared: Declared) -> type[_Errors]:
    fields = {label: param(constraint) for label, constraint in declared}
    return type(name, (_Errors,), {"__annotations__": dict.fromkeys(fields, float), **fields})


def _errors(family: type, declared: Declared, settings: Any, constants: Any, values: Any) -> _Errors:
    return _errors_class(family.__name__, declared)(family, declared, settings, constants, **values)


def _known_constraints(law: Any) -> dict[str, Constraint]:
    if isinstance(law, Distribution):
        return {**_BY_FAMILY.get(type(law).__name__, {}), "scale": positive}
    found = {}
    for name, properties in type(law).parameter_properties().items():
        try:
            bijector = type(properties.default_constraining_bijector_fn()).__name__
        except (NotImplementedError, TypeError):
            continue
        if name != "loc" and bijector in _BY_BIJECTOR:
            found[name] = _BY_BIJECTOR[bijector]
    return found


def _declare(role: str, law: Any, chosen: Mapping[str, Constraint]) -> _Errors:
    if isinstance(law, _Errors):
        return law
    if not hasattr(law, "log_prob"):
        raise TypeError(f"{role} must be a distribution, such as dist.StudentT(4, 0, 1), not {law!r}.")
    if shape := operations.value_shape(law):
        raise ValueError(f"{role} must be a distribution of one number, but its values have shape {shape}.")
    if isinstance(law, Distribution):
        arguments = {field.name: getattr(law, field.name) for field in dataclasses.fields(law)}
    else:
        arguments = dict(law.parameters)
    settings = {name: v for name, v in arguments.items() if v is None or isinstance(v, str | bool)}
    arrays = {
        name: as_leaf(v) if jnp.isscalar(v) else v for name, v in arguments.items() if name not in settings
    }
    constraints = _known_constraints(law) | dict(chosen)
    declared = tuple((name, constraints[name]) for name in arrays if name in constraints)
    if unknown := set(chosen) - set(arrays):
        raise ValueError(
            f"{role} has no argument {min(unknown)!r} to constrain. It has: {', '.join(arrays)}."
        )
    values = {name: arrays.pop(name) for name, _ in declared}
    return _errors(type(law), declared, tuple(settings.items()), arrays, values)


class GeneralLocalLevel(Model):
    """y = x + noise, where x is a random walk with steps `shock`. The first level has a flat prior.

    The arguments of both distributions become parameters, such as `noise.df` and `shock.scale`. A `loc`, and
    an argument whose range is not known, stay at their values unless they are listed in `constraints`.

    Kitagawa (1987) filters such a level with heavy-tailed steps.

    Args:
        noise: Any scalar distribution.
        shock: Any scalar distribution.
        constraints: Ranges by parameter name, such as `{"shock.loc": jf.real}` to estimate a drift.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model = jf.models.GeneralLocalLevel(dist.StudentT(3, 0, 1), dist.Cauchy(0, 0.1))
        >>> list(model.params)
        ['noise.df', 'noise.scale', 'shock.scale']
        >>> print(jf.filter(model, [0.9, 1.2, 50.0, 1.1]).quantile(0.5)[-1].round())
        1.0
    """

    noise: _Errors
    shock: _Errors

    def __init__(
        self, noise: Any, shock: Any, *, constraints: Mapping[str, Constraint] | None = None
    ) -> None:
        chosen: dict[str, dict[str, Constraint]] = {"noise": {}, "shock": {}}
        for name, constraint in (constraints or {}).items():
            role, _, argument = name.partition(".")
            if role not in chosen:
                raise ValueError(f"A name in constraints starts with 'noise.' or 'shock.', unlike {name!r}.")
            chosen[role][argument] = constraint
        self.noise = _declare("noise", noise, chosen["noise"])
        self.shock = _declare("shock", shock, chosen["shock"])

    def initial(self) -> Any:
        return Diffuse()

    def transition(self, x: Array, u: PyTree) -> Any:
        return self.shock.about(x)

    def observation(self, x: Array, u: PyTree) -> Any:
        return self.noise.about(x)

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Student's t for both errors, matched to the typical sizes of the changes."""
        student = tfp.Constructor(tfp.library().distributions.StudentT)
        return cls(*(student(4.0, 0.0, 1.3 * c) for c in level_scales(scalar_series(y, cls.__name__), 1.7)))

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"

        def show(errors: _Errors) -> str:
            values = ", ".join(f"{name}={np.round(value, 6)}" for name, value in errors.params.items())
            return f"{errors.family.__name__}({values})"

        return f"{type(self).__name__}(noise={show(self.noise)}, shock={show(self.shock)})"
