"""A distribution that is known only by a function that draws from it."""

import contextvars
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.distributions import operations, tfp
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import Traits, unknown_moments
from jaxfilter.numerics import counts
from jaxfilter.numerics.arrays import as_float, gradient_only
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import may_jump, trace_level


@dataclasses.dataclass
class _Ledger:
    """The log probabilities of the draws that one call of a simulator made through `Simulated.draw`."""

    level: Any
    probing: bool
    """Whether stand-ins that depend on nothing take the draws' place, so that other jumps show."""
    terms: list[Array] = dataclasses.field(default_factory=list)


_ledger: contextvars.ContextVar[_Ledger | None] = contextvars.ContextVar("ledger", default=None)


class _Facts(NamedTuple):
    container: type | None
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    scored: bool
    opaque: bool


class Simulated(Distribution):
    """A first state or a transition with no density, given as a function of a key.

    Gradients pass through smooth draws, such as those of `jax.random.normal`. A discrete draw that is made by
    `Simulated.draw` adds its score (Glynn 1990). If the function makes any other choice or rounding that a
    parameter, the state or an input could move, the gradient is refused and `fit` uses iterated filtering.

    The reading is cautious: a guard such as `jnp.where(x > 0, ...)` counts as a jump, while `jnp.maximum` and
    `abs` do not. Work out what depends only on the inputs outside the function. `draw` counts only in the
    simulator itself, not inside a `lax.scan` or a `vmap` of your own. Its binomial and Poisson draws are
    exact, by a search from the mode (Kemp 1986) up to a variance of 2,500 and by JAX's samplers beyond. A
    subclass of `Distribution` whose `log_prob` raises `NotImplementedError` is read in the same way.

    Args:
        function: `function(key)` returns one state: a number, a vector, or a dict or a named tuple of them.
            With `start` it is `function(x, key)`, which moves the state x on by one sub-step.
        start: The state before the first sub-step.
        num_steps: The number of sub-steps.

    Example:
        >>> import jax
        >>> from jaxfilter import distributions as dist
        >>> def die(alive, key):
        ...     return alive - dist.Simulated.draw(dist.Binomial(alive, probs=0.1), key)
        ...
        >>> survivors = dist.Simulated(die, 100.0, num_steps=4).sample(seed=jax.random.key(0))
        >>> print(40 < survivors < 90)
        True
    """

    _function: Callable[..., Any]
    _start: PyTree
    _num_steps: int = eqx.field(static=True)
    _facts: _Facts = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], start: PyTree = None, num_steps: int = 1) -> None:
        require_count("num_steps", num_steps, 1)
        if not callable(function):
            raise TypeError(f"Simulated takes a function of a key, not {function!r}.")
        if start is None and num_steps > 1:
            raise ValueError("Sub-steps need a start, and a function of the state and a key.")
        self._function, self._num_steps = function, int(num_steps)
        self._start = start if start is None else _as_floats(start)
        seen = []

        def probe(key: PRNGKeyArray) -> None:
            seen.append(_recorded(function, self._start, key, probing=True))

        opaque = may_jump(probe, jax.ShapeDtypeStruct((), jax.eval_shape(_example_key).dtype))
        (value, terms), parts = seen[0], _parts(seen[0][0])
        shapes = tuple((name, part.shape) for name, part in parts.items())
        if any(len(shape) > 1 for _, shape in shapes):
            raise ValueError(
                f"A simulator must return numbers or vectors, but gives the shapes {dict(shapes)}."
            )
        if start is not None and dict(shapes) != {name: x.shape for name, x in _parts(self._start).items()}:
            raise ValueError("A sub-step must return a state with the parts and the shapes of its start.")
        self._facts = _Facts(None if "" in parts else type(value), shapes, bool(terms), opaque)

    @staticmethod
    def draw(distribution: Any, key: PRNGKeyArray) -> Float[Array, "..."]:
        """One draw inside a simulator, whose probability then enters the gradient.

        Call it in the simulator itself. Inside a loop of your own it is only a draw, so use `num_steps`.

        Args:
            distribution: Any distribution with a `log_prob`, such as `Binomial` or `Poisson`.
            key: A key that no other draw uses.
        """
        law, ledger = operations.canonical(distribution), _ledger.get()
        if operations.is_reparameterised(law):
            return operations.draw(law, key)
        if ledger is None or ledger.level != trace_level():
            return _with_log_probability(law, key)[0]
        if ledger.probing:
            ledger.terms.append(jnp.zeros(()))
            return jnp.zeros(operations.value_shape(law))
        value, term = _with_log_probability(law, key)
        ledger.terms.append(jnp.sum(term))
        return value

    @property
    def event_shape(self) -> tuple[int, ...]:
        container, shapes, *_ = self._facts
        return shapes[0][1] if container is None else (sum(math.prod(shape) for _, shape in shapes),)

    @property
    def reparameterised(self) -> bool:
        return not (self._facts.scored or self._facts.opaque)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        raise NotImplementedError("A Simulated distribution has no density.")

    def _traits(self) -> Traits:
        return Traits(sampled_only=True, opaque=self._facts.opaque, no_moments=unknown_moments("Simulated"))

    def _in_order(self, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> "Simulated":
        """The same law, with its named parts end to end in this order."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _facts=self._facts._replace(shapes=shapes))
        return copy

    def _scored_draw(self, key: PRNGKeyArray) -> tuple[Array, Float[Array, ""]]:
        def move(x: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
            value, terms = _recorded(self._function, x, key, probing=False)
            return value, gradient_only(sum(terms, jnp.zeros(())))

        if self._num_steps == 1:
            value, scores = move(self._start, key)
        else:
            value, scores = lax.scan(move, self._start, jax.random.split(key, self._num_steps))
        parts = _parts(value)
        flat = jnp.concatenate([parts[name].ravel() for name, _ in self._facts.shapes])
        return flat.reshape(self.event_shape), jnp.sum(scores)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        if shape == self.event_shape:
            return self._scored_draw(key)[0]
        keys = jax.random.split(key, math.prod(shape) // math.prod(self.event_shape))
        return jax.vmap(self._scored_draw)(keys)[0].reshape(shape)


def _example_key() -> PRNGKeyArray:
    return jax.random.key(0, impl="threefry2x32")


def _parts(state: Any) -> dict[str, Any]:
    return state if isinstance(state, dict) else state._asdict() if hasattr(state, "_fields") else {"": state}


def _as_floats(state: Any) -> Any:
    parts = {name: as_float(part) for name, part in _parts(state).items()}
    return parts.get("", parts) if not hasattr(state, "_fields") else type(state)(**parts)


def _recorded(
    function: Callable[..., Any], x: PyTree, key: PRNGKeyArray, probing: bool
) -> tuple[Any, list[Array]]:
    token = _ledger.set(ledger := _Ledger(trace_level(), probing))
    try:
        with tfp.default_floats():
            return _as_floats(function(key) if x is None else function(x, key)), ledger.terms
    finally:
        _ledger.reset(token)


def _with_log_probability(law: Any, key: PRNGKeyArray) -> tuple[Array, Array]:
    """A draw with no gradient, and its log probability up to a constant."""
    if (family := tfp.family(law)) == "Binomial":
        trials, p = jnp.broadcast_arrays(lax.stop_gradient(law.total_count), law.probs_parameter())
        value = counts.binomial(key, trials, lax.stop_gradient(p))
        return value, counts.binomial_kernel(value, trials, p)
    if family == "Poisson":
        value = counts.poisson(key, lax.stop_gradient(rate := law.rate_parameter()))
        return value, counts.poisson_kernel(value, rate)
    value = lax.stop_gradient(operations.draw(law, key))
    return as_float(value), operations.log_density(law, value)
