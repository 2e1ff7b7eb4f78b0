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

from jaxfilter.numerics.arrays import as_float

# Tensor arguments that must stay integers although TensorFlow Probability does not mark them as shapes.
_INTEGER_ARGUMENTS = frozenset({"axis", "dimension", "num_steps", "permutation", "perm", "block_sizes"})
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
    if "tensorflow_probability" in sys.modules:
        _redirect_float32_hints()
    token = _inside_model.set(True)
    try:
        yield
    finally:
        _inside_model.reset(token)


@functools.cache
def _redirect_float32_hints() -> None:
    """Wrap the function by which every distribution picks its type. Outside the context it is unchanged."""
    library()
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


def recast(value: Any) -> Any:
    """Rebuild a distribution or bijector from its original arguments, in the default float type.

    The originals are still Python floats, so nothing is lost to the float32 in which they were first stored.
    """
    arguments = value.parameters
    changes = {name: _cast(type(value), name, argument) for name, argument in arguments.items()}
    changes = {name: new for name, new in changes.items() if new is not arguments[name]}
    return value.copy(**changes) if changes else value


def _cast(cls: type, name: str, argument: Any) -> Any:
    """One constructor argument in the default float type; the same object if nothing changes."""
    components = (library().distributions.Distribution, library().bijectors.Bijector)
    if isinstance(argument, components):
        return recast(argument)
    if isinstance(argument, list | tuple) and any(isinstance(item, components) for item in argument):
        items = [_cast(cls, name, item) for item in argument]
        return argument if all(a is b for a, b in zip(items, argument, strict=True)) else items
    leaves = jax.tree.leaves(argument) if isinstance(argument, list | tuple) else [argument]
    if not leaves or not all(isinstance(x, int | float | np.number | np.ndarray | jax.Array) for x in leaves):
        return argument
    dtype = jnp.result_type(*leaves)
    if isinstance(argument, jax.Array) and dtype == jnp.result_type(float):
        return argument
    if jnp.issubdtype(dtype, jnp.floating) or (jnp.issubdtype(dtype, jnp.integer) and name in _reals(cls)):
        return as_float(argument)
    return argument


@functools.cache
def _reals(cls: Any) -> frozenset[str]:
    """The constructor arguments of `cls` for which an integer stands for a real number."""
    try:
        properties = cls.parameter_properties()
    except NotImplementedError:
        return frozenset()
    reals = {name for name, p in properties.items() if p.is_tensor and not p.specifies_shape}
    return frozenset(reals - _INTEGER_ARGUMENTS)


class Constructor:
    """Stands for a TensorFlow Probability class, and builds its instances in the default float type."""

    def __init__(self, cls: type) -> None:
        self.__wrapped__ = cls
        self.__doc__ = cls.__doc__
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
        self.__signature__ = inspect.Signature(parameters)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        cls = self.__wrapped__
        bound = self.__signature__.bind(*args, **kwargs)
        for name, argument in bound.arguments.items():
            bound.arguments[name] = _cast(cls, name, argument)
        return cls(*bound.args, **bound.kwargs)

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
