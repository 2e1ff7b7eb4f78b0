"""Reads from a program how much memory a call will ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jaxfilter.support.limits import require_memory
from jaxfilter.tracing.programs import called, variables

_MARGIN = 2


def bytes_needed(executable: Any) -> int:
    """What a call needs on each device."""
    found = executable.memory_analysis()
    return (
        found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes if found else 0
    )


def compile_within_memory(traced: Any, sizes: Mapping[str, Any]) -> None:
    """Compile a `traced` call, and raise unless it fits on the device.

    The compiler is slow over huge arrays, so what the trace alone rules out is refused before it starts.
    """
    program = traced.jaxpr
    require_fit(_bytes(program.outvars), sizes)
    # The compiler drops what a later loop takes in but never reads, so this figure is given a wide margin.
    stored = _largest_history(program.eqns, set(variables(program.outvars)))
    require_fit(stored // _MARGIN, sizes)
    require_fit(bytes_needed(traced.lower().compile()), sizes)


def require_fit(needed: int, sizes: Mapping[str, Any]) -> None:
    """Raise unless so many bytes fit on a device. `sizes` is as for `require_memory`."""
    require_memory(needed, sizes, (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"))


def _bytes(atoms: Sequence[Any]) -> int:
    kinds: list[Any] = [atom.aval for atom in variables(atoms)]
    return sum(kind.size * kind.dtype.itemsize for kind in kinds if hasattr(kind, "dtype"))


def _largest_history(equations: Sequence[JaxprEqn], needed: set[Any]) -> int:
    """The bytes that one loop must store for the `needed` results. Other arrays may be fused away."""
    largest = 0
    for equation in reversed(equations):
        if not (used := [result for result in equation.outvars if result in needed]):
            continue
        operands = equation.invars
        if (body := called(equation)) is not None:
            pairs = zip(body.outvars, equation.outvars, strict=True)
            inside = set(variables(own for own, result in pairs if result in needed))
            largest = max(largest, _largest_history(body.eqns, inside))
            operands = [given for own, given in zip(body.invars, operands, strict=True) if own in inside]
        elif equation.primitive.name == "scan":
            largest = max(largest, _bytes(used))
        needed.update(variables(operands))
    return largest
