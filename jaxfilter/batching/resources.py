"""The devices and the memory that a batch of runs may use."""

import numbers
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxfilter.support.checks import require_count

_HOST_MEMORY = 2**31
# The series in hand get one of so many parts of the memory.
_DATA_PARTS = 4


class Resources(NamedTuple):
    """What this process works with."""

    devices: tuple[Any, ...]
    threads: int
    """How many calls run at once. Threads put a lone CPU device on all cores."""
    memory: int
    """Bytes for all CPU devices together, or for each accelerator."""
    strict: bool
    """Whether the user set `memory`, so that a single run which needs more is refused."""

    @property
    def memory_for_data(self) -> int:
        """The share of `memory` for the series in hand. Compiled runs get the rest."""
        return self.memory // _DATA_PARTS

    def with_data(self, needed: int) -> int:
        """The `memory` that leaves compiled runs `needed` bytes."""
        return needed * _DATA_PARTS // (_DATA_PARTS - 1)

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def resources(memory: float | None = None, devices: int | Sequence[Any] | None = None) -> Resources:
    """Check a verb's `memory` and `devices`. By default every local device works, or every core."""
    chosen = _chosen(devices)
    lone_cpu = devices is None and len(chosen) == 1 and chosen[0].platform == "cpu"
    threads = usable_cores() if lone_cpu else 1
    if memory is None:
        limit = (chosen[0].memory_stats() or {}).get("bytes_limit", 2 * _HOST_MEMORY)
        return Resources(chosen, threads, limit // 2, strict=False)
    if isinstance(memory, bool) or not isinstance(memory, numbers.Real) or not 1 <= memory < float("inf"):
        raise ValueError(f"memory must be a number of bytes, such as 2e9, not {memory!r}.")
    return Resources(chosen, threads, int(memory), strict=True)


def _chosen(devices: Any) -> tuple[Any, ...]:
    local = jax.local_devices()
    if devices is None:
        return tuple(local)
    if isinstance(devices, Sequence) and not isinstance(devices, str):
        own = all(isinstance(d, jax.Device) and d.process_index == jax.process_index() for d in devices)
        if not devices or not own or len(set(devices)) < len(devices):
            raise ValueError(f"devices must list different ones of jax.local_devices(), not {devices!r}.")
        return tuple(devices)
    require_count("devices", devices, 1)
    if devices > len(local):
        raise ValueError(
            f"devices is {devices}, but JAX has {len(local)}. To make devices of CPU cores, call "
            f"jax.config.update('jax_num_cpu_devices', {devices}) before JAX computes anything."
        )
    return tuple(local[:devices])
