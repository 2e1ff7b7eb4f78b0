"""The opt-in for models that are linear and Gaussian once some latent variables are known."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.core.model import Model
from jaxfilter.distributions import finite, operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.stacked import stack
from jaxfilter.distributions.switched import Switched
from jaxfilter.numerics.arrays import as_float


class ConditionallyGaussian(Model):
    """A model whose errors are mixtures of normals, such as Student's t, Laplace or stable errors.

    Write the three distributions as for any model, and say how they arise from mixing variables `z` that are
    drawn afresh at each time. `MixtureKalman` then simulates `z` alone. It is no part of the state. See Chen
    and Liu (2000).

    `transition_given` and `observation_given` must be Gaussian, with a mean that is linear in `x` and a
    variance free of it. Both the mean and the variance may depend on `z` in any way. Under a flat prior the
    coefficients of `x` must not depend on `z`. The filter checks all this.

    Example:
        >>> import jax, jax.numpy as jnp, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class RobustLevel(jf.ConditionallyGaussian):
        ...     def initial(self): return dist.Normal(0.0, 1.0)
        ...     def transition(self, x, u): return dist.Normal(x, 0.3)
        ...     def observation(self, x, u): return dist.Laplace(x, 1.0)
        ...     def mixing(self, u): return {"variance": dist.Exponential(0.5)}
        ...     def transition_given(self, x, z, u): return self.transition(x, u)
        ...     def observation_given(self, x, z, u): return dist.Normal(x, jnp.sqrt(z["variance"]))
        ...
        >>> method, y = jf.filters.MixtureKalman(), [0.9, 1.2, 6.0, 1.1]
        >>> print(jf.filter(RobustLevel(), y, method, key=jax.random.key(0)).mean[-1].round())
        1.0
    """

    @abc.abstractmethod
    def mixing(self, u: PyTree) -> dict[str, Any]:
        """The distribution of each mixing variable, by name. They are independent of each other.

        Scalars that have a `quantile` are stratified. The others need only `sample`.
        """

    def initial_given(self, z: Any) -> Any:
        """The Gaussian or flat distribution of the first state; by default `initial()`."""
        return self.initial()

    @abc.abstractmethod
    def transition_given(self, x: Array, z: Any, u: PyTree) -> Any:
        """The Gaussian distribution of the state, given the previous one and this time's draws."""

    @abc.abstractmethod
    def observation_given(self, x: Array, z: Any, u: PyTree) -> Any:
        """The Gaussian distribution of the observation, given the state and this time's draws."""

    def _typed(self, z: Any) -> Any:
        """Latent variables in the form that the model's methods take."""
        return z


class LatentMarkov(ConditionallyGaussian):
    """A conditionally Gaussian model whose latent variables `z` are a Markov chain, such as log volatilities.

    The state is one vector: the linear part `x`, then `z`. The three distributions follow from the five
    methods here. `x` and `z` always belong to the same time, so `transition_given` sees the previous `z`
    and `observation_given` the current one, as in Shephard (2013, equation 1).

    If `z` has finitely many values it is a regime, and `Kim` is the default filter. One drawn from a family
    of integers, such as `Categorical`, comes as an integer, so that it can index the parameters.

    Example:
        >>> import jax, jax.numpy as jnp, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Restless(jf.LatentMarkov):  # a level whose steps have the log deviation z
        ...     def linear_initial(self): return dist.Diffuse()
        ...     def latent_initial(self): return dist.Normal(0.0, 0.5)
        ...     def latent_transition(self, z, u): return dist.Normal(0.9 * z, 0.2)
        ...     def transition_given(self, x, z, u): return dist.Normal(x, jnp.exp(z))
        ...     def observation_given(self, x, z, u): return dist.Normal(x, 0.3)
        ...
        >>> result = jf.filter(Restless(), [0.3, 1.2, 0.8, 2.1], key=jax.random.key(0))
        >>> print(type(result.method).__name__, result.mean[-1, 0].round())
        MixtureKalman 2.0
    """

    same_period: ClassVar[bool] = False
    """Set it to True for `transition_given` to see the current regime instead, as in Kim (1994)."""

    @abc.abstractmethod
    def linear_initial(self) -> Any:
        """The Gaussian or flat distribution of the first `x`."""

    @abc.abstractmethod
    def latent_initial(self) -> Any:
        """The distribution of the first `z`, a scalar or a vector; None if there are no latent variables."""

    @abc.abstractmethod
    def latent_transition(self, z: Array, u: PyTree) -> Any:
        """The distribution of `z`, given the previous one."""

    def mixing(self, u: PyTree) -> dict[str, Any]:
        return {}

    def initial_given(self, z: Any) -> Any:
        return self.linear_initial()

    def split(self, state: Array) -> tuple[Array, Array | None]:
        """The linear and the latent part of a state."""
        latent = self.latent_initial()
        if latent is None:
            return state, None
        shape = operations.value_shape(operations.canonical(self.linear_initial()))
        x, z = jnp.split(state, [math.prod(shape)])
        return x.reshape(shape), self._typed(z.reshape(operations.value_shape(operations.canonical(latent))))

    def initial(self) -> Any:
        latent = self.latent_initial()
        return self.linear_initial() if latent is None else stack(self.linear_initial(), latent)

    def transition(self, x: Array, u: PyTree) -> Any:
        x, z = self.split(x)
        if self.same_period and z is not None:
            return self._switched(x, self._latent_law(z, u), u)
        linear = self.transition_given(x, z, u)
        return linear if z is None else stack(linear, self.latent_transition(z, u))

    def observation(self, x: Array, u: PyTree) -> Any:
        return self.observation_given(*self.split(x), u)

    def _typed(self, z: Any) -> Any:
        if (first := self.latent_initial()) is None:
            return None
        whole = jnp.issubdtype(getattr(operations.canonical(first), "dtype", float), jnp.integer)
        return jnp.asarray(z).astype(int) if whole else z

    def _latent_law(self, z: Array, u: PyTree) -> Any:
        return operations.canonical(self.latent_transition(self._typed(z), u))

    def _latent_chain(self, u: PyTree) -> tuple[Any, Callable[[Array], Any]] | None:
        """The first distribution of `z` and its transition, in canonical form; None if there is no `z`."""
        first = self.latent_initial()
        return None if first is None else (operations.canonical(first), lambda z: self._latent_law(z, u))

    def _switched(self, x: Array, latent: Any, u: PyTree) -> Switched:
        name = type(self).__name__
        if finite.factors(latent) is None:
            raise ValueError(f"{name} sets same_period, so its latent variables need finitely many values.")
        listed = finite.listing(latent)

        def moments(z: Array) -> tuple[Array, Array]:
            law = operations.canonical(self.transition_given(x, self._typed(z), u))
            if not isinstance(law, Gaussian):
                raise ValueError(
                    f"{name}.transition_given must be Gaussian, but is {operations.name_of(law)}."
                )
            return law.loc.ravel(), law.covariance()

        regimes = as_float(listed.values)
        return Switched(listed.log_chances, *jax.vmap(moments)(regimes), regimes.reshape(len(regimes), -1))
