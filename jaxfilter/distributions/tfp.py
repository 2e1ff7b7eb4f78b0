"""The one door to TensorFlow Probability, which keeps its distributions in JAX's default float type."""

import contextlib
import contextvars
import functools
import inspect
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.distributions.base import Distribution, as_constant
from jaxfilter.distributions.guest import guest_class
from jaxfilter.numerics.arrays import as_float

# Tensor arguments that must stay integers although TensorFlow Probability does not mark them as shapes.
_INTEGER_ARGUMENTS = frozenset({"axis", "dimension", "num_steps", "permutation", "perm", "block_sizes"})
# Arguments of which it matters whether they are zero or whole.
_PLACES = frozenset({"loc", "shift", "inflated_loc", "total_count"})
_MADE_BY_FACTORY = frozenset({"ZeroInflatedNegativeBinomial"})
# The methods by which a subclass changes the law.
_DEFINING = frozenset({"_log_prob", "_prob", "_sample_n", "_log_unnormalized_prob"})
_inside_model = contextvars.ContextVar("inside_model", default=False)


@functools.cache
def library() -> ModuleType:
    """TensorFlow Probability's JAX substrate, imported on first use because that takes a second."""
    with warnings.catch_warnings(), jax.ensure_compile_time_eval():
        warnings.simplefilter("ignore", DeprecationWarning)
        from tensorflow_probability.substrates import jax as substrate

        substrate.distributions.Normal  # noqa: B018  The substrate loads lazily.
    return substrate


@contextlib.contextmanager
def default_floats() -> Iterator[None]:
    """Within this context, TensorFlow Probability reads Python floats in JAX's default float type.

    Recasting comes too late for raw distributions that a model combines or evaluates itself.
    """
    if jax.enable_x64.value and "tensorflow_probability" in sys.modules:
        _redirect_float32_hints()
    token = _inside_model.set(True)
    try:
        yield
    finally:
        _inside_model.reset(token)


def ignores_float64() -> bool:
    """Whether, left to itself, it stores Python floats in float32 although JAX computes in float64."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return library().distributions.Normal(0.0, 1.0).dtype == jnp.float32


@functools.cache
def _redirect_float32_hints() -> None:
    """Wrap the function by which every distribution picks its type. Outside the context it is unchanged."""
    if not ignores_float64():
        return
    from tensorflow_probability.substrates.jax.internal import dtype_util

    original = dtype_util.common_dtype

    @functools.wraps(original)
    def common_dtype(args: Any, dtype_hint: Any = None) -> Any:
        if _inside_model.get() and dtype_hint is jnp.float32:
            dtype_hint = jnp.result_type(float)
        return original(args, dtype_hint)

    dtype_util.common_dtype = common_dtype


def is_distribution(value: Any) -> bool:
    """Whether `value` is a TensorFlow Probability distribution."""
    return isinstance(value, library().distributions.Distribution)


def is_marked_discrete(value: Any) -> bool:
    """Whether TensorFlow Probability itself counts a distribution as discrete."""
    return any(cls.__name__ == "DiscreteDistributionMixin" for cls in type(value).__mro__)


def is_theirs(cls: type) -> bool:
    """Whether TensorFlow Probability defines the class. One from its factories has another module's name."""
    return cls.__module__.startswith("tensorflow_probability.") or cls.__name__ in _MADE_BY_FACTORY


def is_foreign(value: Any) -> bool:
    """Whether it is a distribution, bijector, operator or kernel of TensorFlow Probability's."""
    return any(map(is_theirs, type(value).__mro__)) and hasattr(value, "parameters")


def public_class(value: Any) -> type:
    """The class that was called to make `value`. A wrapper of what is no pytree belongs to a hidden twin."""
    cls = type(value)
    if not (is_theirs(cls) and cls.__name__.startswith("_")):
        return cls
    return getattr(sys.modules[cls.__module__], cls.__name__[1:], cls)


def family(value: Any) -> str:
    """The name of the class that defines a distribution's law. A subclass may only rename its arguments."""
    defining = (cls for cls in type(value).__mro__ if is_theirs(cls) or _DEFINING & vars(cls).keys())
    return next(defining, type(value)).__name__.lstrip("_")


@functools.cache
def _signature(cls: type) -> inspect.Signature:
    return inspect.Signature(list(inspect.signature(cls.__init__).parameters.values())[1:])  # type: ignore[misc]


def arguments_of(value: Any) -> dict[str, Any]:
    """The arguments from which `build` makes `value` again."""
    declared, given = _signature(public_class(value)).parameters, dict(value.parameters)
    if "kwargs" in declared:
        given = {name: given[name] for name in given if name in declared} | given.get("kwargs", given)
        declared = given.keys() - {"kwargs"}  # type: ignore[assignment]
    elif is_theirs(type(value)):
        # A bijector that is built as a chain records the chain's arguments and not its own.
        given |= {
            name: vars(value)[f"_{name}"] for name in declared.keys() - given if f"_{name}" in vars(value)
        }
    return {name: unwrap(given[name]) for name in given if name in declared and name != "parameters"}


def unwrap(argument: Any) -> Any:
    """A wrapper's argument, with our distributions as they were given."""
    if type(argument) in (list, tuple):
        items = [unwrap(item) for item in argument]
        return argument if all(a is b for a, b in zip(items, argument, strict=True)) else items
    return argument.law if isinstance(argument, guest_class(library().distributions)) else argument


def _wrap(argument: Any) -> Any:
    if type(argument) in (list, tuple) and any(isinstance(item, Distribution) for item in argument):
        return [_wrap(item) for item in argument]
    return guest_class(library().distributions)(argument) if isinstance(argument, Distribution) else argument


def build(cls: type, arguments: dict[str, Any]) -> Any:
    """An instance of one of TensorFlow Probability's classes, in the default float type."""
    return cls(**{name: _wrap(cast(cls, name, argument)) for name, argument in arguments.items()})


def recast(value: Any) -> Any:
    """Rebuild a distribution or bijector from its original arguments, in the default float type.

    The originals are still Python floats, so nothing is lost to the float32 in which they were first stored.
    """
    cls, arguments = public_class(value), arguments_of(value)
    changed = {name: cast(cls, name, argument) for name, argument in arguments.items()}
    if cls.__name__ == "PoissonLogNormalQuadratureCompound":
        # It is no working pytree, and not even its shape can be traced. So it gives way to its mixture.
        with jax.ensure_compile_time_eval():
            counts, choice = build(cls, changed).poisson_and_mixture_distributions()
        return library().distributions.MixtureSameFamily(choice, counts)
    if all(changed[name] is argument for name, argument in arguments.items()):
        return value
    return build(cls, changed)


def cast(cls: type, name: str, argument: Any) -> Any:
    """One constructor argument in the default float type; the same object if nothing changes."""
    components = (library().distributions.Distribution, library().bijectors.Bijector)
    if isinstance(argument, Distribution):
        return argument
    if isinstance(argument, components):
        return recast(argument)
    if isinstance(argument, list | tuple) and any(
        isinstance(x, (*components, Distribution)) for x in argument
    ):
        items = [cast(cls, name, item) for item in argument]
        return argument if all(a is b for a, b in zip(items, argument, strict=True)) else items
    leaves = jax.tree.leaves(argument) if type(argument) in (list, tuple) else [argument]
    if not leaves or not all(isinstance(x, int | float | np.number | np.ndarray | jax.Array) for x in leaves):
        return argument
    if isinstance(argument, jax.Array) and argument.dtype == jnp.result_type(float):
        return argument
    dtype = jnp.result_type(*leaves)
    if jnp.issubdtype(dtype, jnp.floating) or (jnp.issubdtype(dtype, jnp.integer) and name in _reals(cls)):
        return as_constant(argument) if name in _PLACES else as_float(argument)
    return argument


@functools.cache
def _reals(cls: Any) -> frozenset[str]:
    """The constructor arguments of `cls` for which an integer stands for a real number."""
    try:
        properties = cls.parameter_properties()
    except (NotImplementedError, AttributeError):
        return frozenset()
    reals = {name for name, p in properties.items() if p.is_tensor and not p.specifies_shape}
    return frozenset(reals - _INTEGER_ARGUMENTS)


class Constructor:
    """Stands for a TensorFlow Probability class, and builds its instances in the default float type."""

    def __init__(self, cls: type) -> None:
        self.__wrapped__ = cls
        self.__doc__ = cls.__doc__
        self.__signature__ = _signature(cls)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        named = self.__signature__.bind(*args, **kwargs).arguments
        rest = named.pop("kwargs", {})
        with default_floats():
            return build(self.__wrapped__, named | rest)

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(instance, self.__wrapped__)

    def __mro_entries__(self, bases: tuple[type, ...]) -> tuple[type, ...]:
        return (self.__wrapped__,)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)

    def __repr__(self) -> str:
        return f"<jaxfilter.distributions.{self.__wrapped__.__name__}>"


@functools.cache
def constructor(name: str) -> Constructor | None:
    """The dtype-safe constructor of TensorFlow Probability's distribution `name`, if there is one."""
    distributions = library().distributions
    cls = getattr(distributions, name, None)
    return Constructor(cls) if isinstance(cls, type) and issubclass(cls, distributions.Distribution) else None
