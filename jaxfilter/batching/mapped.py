"""Runs one function on many members, in calls of one shape that fit in memory and span the devices."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxfilter.batching.resources import Resources
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import HURRIED, bytes_needed, cpu_options, largest_in_loops, own_settings, require_fit

# On a CPU, members share a call until a step's arrays hold this many numbers, which stay in the cache.
_CPU_NUMBERS, _CPU_WIDEST = 8192, 128
_ACCELERATOR_NUMBERS = 2**24
# These keep a CPU device off the cores of the others.
_ONE_CORE_EACH = (
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)


def joined(parts: list[PyTree]) -> PyTree:
    """Batches of members as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


class Mapped:
    """`function(shared, member)`, compiled once for a batch of any size up to about `count`.

    Members are pytrees of NumPy arrays with a leading axis, and so are the results. `example` is one member.
    One that is known to be `wide` fills a CPU by itself. `hurried` is as for `tracing.compiled`.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        shared: PyTree,
        example: PyTree,
        count: int,
        budget: Resources,
        wide: bool = False,
        hurried: bool = False,
    ) -> None:
        arrays, rest = eqx.partition(shared, eqx.is_array)
        leaves, tree = jax.tree.flatten(rest)
        static = (function, tree, tuple(leaves))
        devices, threads = budget.devices[:count], min(budget.threads, count)
        wide &= budget.on_cpu
        busiest = _CPU_NUMBERS if wide else largest_in_loops(functools.partial(_one, static), arrays, example)
        width = (
            min(_CPU_NUMBERS // busiest, _CPU_WIDEST) if budget.on_cpu else _ACCELERATOR_NUMBERS // busiest
        )
        width = min(_power_below(width), _power_below(2 * -(-count // (len(devices) * threads)) - 1))

        while True:
            mesh = Mesh(np.array(devices), ("members",))
            # A mesh becomes part of the types, so the function would be traced anew for it.
            whole, self._split = (
                NamedSharding(mesh, PartitionSpec(*axes)) if mesh.size > 1 else devices[0]
                for axes in ((), ("members",))
            )
            self._arrays = jax.device_put(arrays, whole)
            self.call_size = width * len(devices)
            batch = jax.device_put(
                jax.tree.map(lambda leaf: np.stack([leaf] * self.call_size), example), self._split
            )
            self._compiled = _sharded(mesh, hurried).lower(static, self._arrays, batch).compile()
            each = budget.with_data(bytes_needed(self._compiled))
            lanes = len(devices) * threads if budget.on_cpu else 1
            if each * lanes <= budget.memory:
                break
            if width > 1:
                width = min(width // 2, _power_below(width * budget.memory // (each * lanes)))
            elif lanes > 1:
                fitting = max(1, budget.memory // each)
                devices, threads = devices[:fitting], min(threads, fitting)
            elif budget.strict:
                raise ValueError(
                    f"One run needs {each:,} bytes, but memory allows {budget.memory:,}. "
                    "Raise memory, or use fewer particles or a shorter series."
                )
            else:
                break
        require_fit(bytes_needed(self._compiled), {"shared": shared})
        self._threads = threads

    @property
    def size(self) -> int:
        """How many members keep every device and core busy for one call."""
        return self.call_size * self._threads

    def __call__(self, members: PyTree, advance: Callable[[int], None] = lambda steps: None) -> PyTree:
        count, x64 = len(jax.tree.leaves(members)[0]), bool(jax.enable_x64.value)

        def call(first: int) -> PyTree:
            # A short last call repeats its last member.
            index = np.minimum(np.arange(first, first + self.call_size), count - 1)
            with jax.enable_x64(x64):
                batch = jax.device_put(at(members, index), self._split)
                found = jax.device_get(self._compiled(self._arrays, batch))
            advance(min(self.call_size, count - first))
            return at(found, slice(count - first))

        firsts = range(0, count, self.call_size)
        if self._threads == 1 or len(firsts) == 1:
            return joined([call(first) for first in firsts])
        with ThreadPoolExecutor(self._threads) as pool:
            return joined(list(pool.map(call, firsts)))


@jax.jit(static_argnums=0)
def _one(static: tuple[Any, ...], arrays: PyTree, member: PyTree) -> PyTree:
    function, tree, leaves = static
    with own_settings():
        return function(eqx.combine(arrays, jax.tree.unflatten(tree, leaves)), member)


@functools.cache
def _sharded(mesh: Mesh, hurried: bool) -> Any:
    whole, split = PartitionSpec(), PartitionSpec("members")

    def on_all(static: tuple[Any, ...], arrays: PyTree, members: PyTree) -> PyTree:
        def on_one(arrays: PyTree, members: PyTree) -> PyTree:
            if len(jax.tree.leaves(members)[0]) == 1:
                return at(_one(static, arrays, at(members, 0)), None)
            return jax.vmap(lambda member: _one(static, arrays, member))(members)

        if mesh.size == 1:
            return on_one(arrays, members)
        spread = jax.shard_map(on_one, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        return spread(arrays, members)

    cores = mesh.size > 1 and mesh.devices.flat[0].platform == "cpu"
    options = (*_ONE_CORE_EACH * cores, *HURRIED * hurried)
    return jax.jit(on_all, static_argnums=0, compiler_options=cpu_options(*options) if options else None)


def _power_below(number: int) -> int:
    return 1 << max(number, 1).bit_length() - 1
