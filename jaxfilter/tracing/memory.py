"""Reads from a compiled program how much memory a call will ask for."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxfilter.support.limits import require_memory


def bytes_needed(executable: Any) -> int:
    """What a call needs on each device."""
    found = executable.memory_analysis()
    return (
        found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes if found else 0
    )


def require_fit(executable: Any, sizes: Mapping[str, Any]) -> None:
    """Raise unless a call fits on the device. `sizes` is as for `require_memory`."""
    room = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    require_memory(bytes_needed(executable), sizes, room)
