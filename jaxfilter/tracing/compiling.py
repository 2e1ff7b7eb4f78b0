"""Compiles a function of pytrees, for the shortest wait and with a bound on the code that is kept."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfilter.tracing.memory import compile_within_memory
from jaxfilter.tracing.programs import is_traced
from jaxfilter.tracing.settings import own_settings

# These take a half to two thirds off compilation on a CPU. Loops over many particles run slower under them.
HURRIED = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
_MOST_PROGRAMS = 512
_ARRAYS = (np.ndarray, np.generic, jax.Array, jax.ShapeDtypeStruct)
# Each kernel is mapped into memory, and by default Linux ends a process at 65,530 maps.
_MOST_MAPS = 40_000

Result = TypeVar("Result")


def is_staging() -> bool:
    """Whether the caller is being traced into a larger program, as under `jit` or `scan`."""
    return is_traced(jax.device_put(np.int32(0)))


@functools.cache
def cpu_options(*options: tuple[str, Any]) -> dict[str, Any] | None:
    """Those of these compiler options that this XLA knows; None if there are none, or on an accelerator."""

    def knows(options: tuple[tuple[str, Any], ...]) -> bool:
        try:
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return None
    return dict(options if knows(options) else [option for option in options if knows((option,))]) or None


class compiled:
    """`jax.jit` for arguments and results that are any pytrees. Leaves that are no arrays are static.

    Unless it is `thorough`, the compiler is hurried, which suits all but long loops over large arrays. A call
    that cannot fit in memory is refused. The error names the function's whole-number arguments and the sizes
    that its other arguments hold, so call those what the user calls them.
    """

    def __init__(self, function: Callable[..., Any], thorough: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._function, self._thorough = function, thorough

    def __call__(self, *args: Any) -> Any:
        program, arrays = self._program(args)
        return program(args, arrays)

    def given(self, *args: Any) -> Callable[..., Any]:
        """The function of its first arguments, which are arrays, for many calls with these last ones."""
        program, arrays = self._program(args)
        return functools.partial(program, args, jax.device_put(arrays))

    def varying(self, array: Any, *args: Any) -> Callable[..., Any]:
        """The program of `given`, with one more argument in front: a stand-in for one `array` in `args`."""
        program, arrays = self._program(args)
        place = next(i for i, each in enumerate(arrays) if each is array)
        before, after = jax.device_put((arrays[:place], arrays[place + 1 :]))
        return lambda other, *first: program(args, [*before, other, *after], *first)

    def _program(self, args: Any) -> tuple[Callable[..., Any], list[Any]]:
        arrays, rest = _split(args)
        outermost = not (is_traced(arrays) or is_staging())
        shapes = tuple(array.shape for array in arrays)
        return _program(self._function, rest, outermost, self._thorough, shapes), arrays


def traced_once(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function whose result holds no array, traced once for each set of shapes. Nothing is compiled."""

    @functools.lru_cache(_MOST_PROGRAMS)
    def traced(rest: _Rest, x64: bool, *kinds: tuple[tuple[int, ...], Any]) -> Result:
        shapes = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
        with own_settings():
            return jax.eval_shape(lambda arrays: _Rest([function(*_joined((arrays, rest)))]), shapes)[0]

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        arrays, rest = _split(args)
        kinds = [(x.shape, jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)) for x in arrays]
        return traced(rest, bool(jax.enable_x64.value), *kinds)

    return call


@jax.tree_util.register_static
class _Rest(tuple):
    """The structure of a pytree, and its leaves with None in place of each array."""


def _split(tree: Any) -> tuple[list[Any], _Rest]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)], _Rest((structure, others))


def _joined(parts: tuple[list[Any], _Rest]) -> Any:
    arrays, (structure, others) = iter(parts[0]), parts[1]
    return jax.tree.unflatten(structure, [next(arrays) if other is None else other for other in others])


@functools.lru_cache(_MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], rest: _Rest, outermost: bool, thorough: bool, *_: Any
) -> Callable[..., Any]:
    """A jitted function of its own for each set of shapes, whose code goes when this cache drops it."""
    if _maps() > _MOST_MAPS:
        jax.clear_caches()

    def flat(arrays: list[Any], *first: Any) -> tuple[list[Any], _Rest]:
        with own_settings():
            return _split(function(*first, *_joined((arrays, rest))))

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
    # JAX takes compiler options only for an outermost program, and only its need of memory is known.
    jitted = jax.jit(flat, compiler_options=cpu_options(*HURRIED) if outermost and not thorough else None)
    unchecked = outermost

    def call(args: tuple[Any, ...], arrays: list[Any], *first: Any) -> Any:
        nonlocal unchecked
        if unchecked and not is_traced(first) and not jax.config.values["jax_disable_jit"]:
            names = list(inspect.signature(function).parameters)[len(first) :]
            # The call below finds this compilation in JAX's cache.
            compile_within_memory(jitted.trace(arrays, *first), dict(zip(names, args, strict=False)))
            unchecked = False
        return _joined(jitted(arrays, *first))

    return call


def _maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
