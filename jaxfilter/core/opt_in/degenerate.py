"""Transitions in which part of the state follows an identity (DeJong et al. 2007, section 4.4)."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.distributions import inversion, operations
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.quadrature import hermite_rule, normal_design
from jaxfilter.numerics.roots import newton

_NEWTON_STEPS = 8


class DegenerateModel(Model):
    """A model whose state is a vector (p, q), in which p is random and q follows from an identity.

    Write `random_part` and `identity` in place of `transition`. For each p, the identity must be a smooth,
    one-to-one function of the previous q. Only `EIS` needs this form, and only for a non-linear transition.

    As in DeJong, Dharmarajan, Liesenfeld and Richard (2007), `EIS` inverts the identity, by Newton's method
    or by your `invert_identity`, and differentiates it for the Jacobian. The first state needs a density. Its
    `predictive="constant-weight"` is cheaper than the default, and exact when the integrand is Gaussian in p.
    Particle and Gaussian filters serve the model too; smoothers that need a transition density do not.

    Example:
        >>> import jax, jax.numpy as jnp, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Capital(jf.DegenerateModel):  # the state is (log investment, capital)
        ...     def initial(self): return dist.Normal(jnp.array([0.0, 10.0]), jnp.array([0.1, 0.3]))
        ...     def random_part(self, x, u): return dist.Normal(0.8 * x[0], 0.05)
        ...     def identity(self, p, x, u): return 0.9 * x[1] + jnp.exp(p)
        ...     def observation(self, x, u): return dist.Normal(x[1], 0.02)
        ...
        >>> x = jf.simulate(Capital(), 2, key=jax.random.key(0)).states
        >>> print(jnp.isclose(x[1, 1], 0.9 * x[0, 1] + jnp.exp(x[1, 0])))
        True
    """

    @abc.abstractmethod
    def random_part(self, x: Array, u: PyTree) -> Any:
        """The distribution of the leading components p, a scalar or a vector, given the previous state."""

    @abc.abstractmethod
    def identity(self, p: Float[Array, " k"], x: Array, u: PyTree) -> Float[Array, " m"]:
        """The other components q, given the new `p`, always as a vector, and the previous state `x`."""

    def invert_identity(self, state: Array, guess: Array, u: PyTree) -> Float[Array, " m"]:
        """The previous q that leads to `state`, when the previous p is that of the previous state `guess`.

        By default it is found by Newton's method from the q of `guess`. Override it with a closed form.
        """
        size = random_size(self, guess, u)

        def gap(q: Float[Array, " m"]) -> Float[Array, " m"]:
            return (
                jnp.ravel(self.identity(state[:size], jnp.concatenate([guess[:size], q]), u)) - state[size:]
            )

        return newton(gap, guess[size:], _NEWTON_STEPS)

    def transition(self, x: Array, u: PyTree) -> Any:
        random = operations.canonical(self.random_part(x, u))
        return Completed(random, jax.tree_util.Partial(_complete, self, x, u))


def random_size(model: DegenerateModel, x: Array, u: PyTree) -> int:
    """The number of random components."""
    return sum(operations.value_shape(operations.canonical(model.random_part(x, u)))) or 1


def _complete(model: DegenerateModel, x: Array, u: PyTree, p: Array) -> Float[Array, " n"]:
    return jnp.concatenate([p.ravel(), jnp.ravel(model.identity(p.ravel(), x, u))])


class Completed(Distribution):
    """The distribution of `complete(p)` for a `random` p of fewer components. It has no density."""

    random: Any
    complete: Callable[[Array], Float[Array, " n"]]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return jax.eval_shape(lambda: self.complete(jnp.zeros(operations.value_shape(self.random)))).shape

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """NaN, as for a normal distribution with a singular covariance."""
        return jnp.full(jnp.shape(value)[:-1], jnp.nan)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        count = math.prod(shape[:-1])
        return jax.vmap(self.complete)(inversion.sample(self.random, (count,), key)).reshape(shape)

    def _deferred(self, value: Array) -> Array:
        return self.complete(jnp.resize(value, operations.value_shape(self.random)))

    def _nodes(self) -> tuple[Float[Array, "k n"], Float[Array, " k"]]:
        """A quadrature rule, which takes the random part as normal."""
        centre, spread = operations.centre_and_spread(self.random)
        root = jnp.diag(spread.ravel())
        if isinstance(self.random, Gaussian):
            root = linalg.square_root(self.random.covariance())
        size = centre.size
        nodes, weights = (
            hermite_rule(size, 3) if size <= 3 else (normal_design(size, 16 * size), 1 / (16 * size))
        )
        points = centre.reshape(1, -1) + linalg.matmul(as_float(nodes), root.T)
        return jax.vmap(self.complete)(points), jnp.broadcast_to(as_float(weights), len(nodes))

    def mean(self) -> Float[Array, " n"]:
        values, weights = self._nodes()
        return linalg.matvec(values.T, weights)

    def covariance(self) -> Float[Array, "n n"]:
        values, weights = self._nodes()
        errors = values - linalg.matvec(values.T, weights)[None]
        return linalg.matmul(errors.T * weights[None], errors)

    def variance(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.covariance())
