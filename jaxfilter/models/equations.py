"""Models written as two regressions, from which both their distributions and their conjugate form follow."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models.errors.base import ErrorLaw, NormalMixture
from jaxfilter.numerics.arrays import as_float


class Equation(NamedTuple):
    """A value is `offset`, plus each named parameter times its regressor, plus a scaled error."""

    offset: ArrayLike
    regressors: dict[str, Any]
    scale: str
    """The name of the parameter that scales the error."""
    law: ErrorLaw

    def location(self, model: Any) -> Float[Array, ""]:
        """The value when the error is zero."""
        terms = (jnp.sum(getattr(model, name) * as_float(value)) for name, value in self.regressors.items())
        return sum(terms, as_float(self.offset))

    def distribution(self, model: Any) -> Any:
        """The distribution of the value."""
        return self.law.distribution(self.location(model), getattr(model, self.scale))

    def given(self, model: Any, variance: Array | None) -> IndependentNormal:
        """The distribution of the value given the error's mixing variance, if it has one."""
        assert isinstance(self.law, NormalMixture)
        loc, scale = self.location(model), getattr(model, self.scale)
        if variance is None:
            return IndependentNormal(loc, scale)
        shift = 0.0 if self.law.drift is None else scale * self.law.drift * variance
        return IndependentNormal(loc + shift, scale * jnp.sqrt(variance))


def require_law(model: Any, name: str) -> None:
    """Raise unless the model's field `name` holds an error law."""
    law = getattr(model, name)
    if isinstance(law, type) and issubclass(law, ErrorLaw):
        raise TypeError(f"{name} must be an error law with its values: write {law.__name__}().")
    if not isinstance(law, ErrorLaw):
        raise TypeError(f"{name} must be an error law such as jf.errors.Laplace(), not {law!r}.")


class EquationModel(ConditionallyGaussian):
    """A scalar model whose two equations are linear in the state and, separately, in their parameters."""

    @abc.abstractmethod
    def _laws(self) -> dict[str, ErrorLaw]:
        """The law of the observation's "noise" and, if there is a latent state, of its "shock"."""

    @abc.abstractmethod
    def _state_equation(self, x: Array, u: PyTree) -> Equation | None:
        """The equation of the state given the one before; None if the observation ignores the state."""

    @abc.abstractmethod
    def _observation_equation(self, x: Array, u: PyTree) -> Equation:
        """The equation of the observation."""

    def _mixing_obstacle(self) -> str | None:
        """Why the model is not conditionally Gaussian after all; None if it is."""
        for name, law in self._laws().items():
            if not isinstance(law, NormalMixture):
                return f"its {name}, {type(law).__name__}, is not a mixture of normals"
        return None

    def mixing(self, u: PyTree) -> dict[str, Any]:
        if reason := self._mixing_obstacle():
            raise ValueError(f"{type(self).__name__} has no mixing variables, because {reason}.")
        laws = {name: law.mixing() for name, law in self._laws().items() if isinstance(law, NormalMixture)}
        return {name: law for name, law in laws.items() if law is not None}

    def transition(self, x: Array, u: PyTree) -> Any:
        equation = self._state_equation(x, u)
        return self.initial() if equation is None else equation.distribution(self)

    def observation(self, x: Array, u: PyTree) -> Any:
        return self._observation_equation(x, u).distribution(self)

    def transition_given(self, x: Array, z: Any, u: PyTree) -> Any:
        equation = self._state_equation(x, u)
        return self.initial() if equation is None else equation.given(self, z.get("shock"))

    def observation_given(self, x: Array, z: Any, u: PyTree) -> Any:
        return self._observation_equation(x, u).given(self, z.get("noise"))
