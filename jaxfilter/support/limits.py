"""The limits on sizes, and the check that their product fits in memory. docs/limits.md lists them."""

import contextlib
import ctypes
import dataclasses
import functools
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

MOST_STATES = 10_000
"""The most elements in the state of a built-in model, whose matrices are dense."""
LIMITS = {
    "length": 10**9,
    "horizon": 10**7,
    "num_paths": 10**8,
    "num_samples": 10**8,
    "num_warmup": 10**8,
    "num_chains": 10**4,
    "num_replications": 10**7,
    "num_blocks": 10**6,
    "starts": 10**4,
    "lags": 10**6,
    "num_bins": 10**6,
    "num_steps": 10**7,
    "num_iterations": 10**5,
    "num_moves": 10**4,
    "num_kernels": 4096,
    "past": 10**5,
    **dict.fromkeys(("order", "harmonics", "num_factors", "num_inputs"), MOST_STATES),
}
"""The largest value of each argument of this name, unless its own check gives another."""
# Smaller needs are not worth a look at the machine.
_TRIFLE = 2**26
# About so many of its matrices are in memory at once while a model is built and compiled.
_MATRICES = 8


class TooLarge(ValueError):
    """Sizes that are each within their limit, but together cannot fit in memory."""


def require_memory(needed: float, sizes: Mapping[str, Any], room: float | None = None) -> None:
    """Raise unless `needed` bytes fit in `room`, by default the machine's memory.

    `sizes` holds the arguments that the need grows with, by the names that the user knows. A dataclass among
    them, such as a filter or a model, stands for its own sizes.
    """
    if needed <= _TRIFLE:
        return
    if needed <= (room := room or machine_memory()):
        return
    found = dict(_named(sizes))
    counts = " or ".join(f"{name} ({value:,})" for name, value in found.items() if value > 1)
    remedies = {
        "pass keep_beliefs=False": "keep_beliefs" in found,
        f"lower {counts}": counts,
        "use a shorter series": "y" in found,
    }
    raise TooLarge(
        f"This needs at least {needed / 1e9:,.1f} GB of memory, and there are only {room / 1e9:,.1f} GB: "
        f"{', or '.join(text for text in remedies if remedies[text]) or 'use less data or a smaller model'}."
    )


def require_states(count: int, owner: str, remedy: str) -> None:
    """Raise unless a built-in model's dense matrices can be built for a state of so many elements."""
    start = f"{owner} needs a state of {count:,} elements"
    if count > MOST_STATES:
        raise ValueError(f"{start}, but {MOST_STATES:,} is the most. {remedy}")
    if (needed := _MATRICES * 8 * count**2) > _TRIFLE and needed > machine_memory():
        raise TooLarge(f"{start}, whose matrices take {needed / 1e9:,.1f} GB and cannot fit. {remedy}")


def _named(sizes: Mapping[str, Any]) -> Iterator[tuple[str, int]]:
    for name, value in sizes.items():
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = {field.name: vars(value).get(field.name) for field in dataclasses.fields(value)}
            yield from _named({key: fields[key] for key in fields if _is_size(key, fields[key])})
        elif type(value) in (list, tuple):
            for item in filter(dataclasses.is_dataclass, value):
                yield from _named({name: item})
        elif name == "y" or (name == "keep_beliefs" and value):
            yield name, 1
        elif isinstance(value, int) and value > 1:
            yield name, value


def _is_size(name: str, value: Any) -> bool:
    nests = dataclasses.is_dataclass(value) or type(value) in (list, tuple)
    return nests or name in LIMITS or name in ("y", "period", "depth") or name.startswith("num_")


def machine_memory() -> float:
    """The bytes that this process could have at best: memory and swap, within any cap that it runs under."""
    caps = [_installed()]
    if sys.platform != "win32":
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS))
        caps += [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return min(caps)


@functools.cache
def _installed() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX starts with its own length. Its fourth word is memory and page file together.
        status = (ctypes.c_uint64 * 8)(64)
        return status[3] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else float("inf")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        swap = 1024 * int(Path("/proc/meminfo").read_text().partition("SwapTotal:")[2].split()[0])
    except (OSError, IndexError):
        swap = memory  # macOS adds swap as it is needed.
    return min([memory, *_container_caps()]) + swap


def _container_caps() -> Iterator[int]:
    """The limits of Linux's control groups that hold this process, in either version."""
    root = Path("/sys/fs/cgroup")
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents) if kinds in ("", "memory") else ():
                with contextlib.suppress(OSError, ValueError):
                    file = "memory.limit_in_bytes" if kinds else "memory.max"
                    yield int((root / kinds / folder / file).read_text())
