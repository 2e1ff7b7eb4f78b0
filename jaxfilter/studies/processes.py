"""Exchanges between the processes of `jax.distributed`. A lone process talks to itself."""

import contextlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils


def gather(own: Sequence[bytes]) -> list[list[bytes]]:
    """Every process's messages, in the order of the processes. All of them must call this together."""
    if jax.process_count() == 1:
        return [list(own)]
    packed = b"".join(len(message).to_bytes(8, "little") + message for message in own)
    try:
        lengths = multihost_utils.process_allgather(np.int32(len(packed)))
        # Sizes go up in powers of two, so that few exchanges compile.
        padded = np.frombuffer(packed.ljust(1 << max(int(lengths.max()).bit_length(), 16), b"\0"), np.uint8)
        received = multihost_utils.process_allgather(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            "Another process of the study has stopped. Start the study again, with any number of processes: "
            "if it has a checkpoint, it resumes from there."
        ) from error
    return [list(_unpack(row[:length].tobytes())) for row, length in zip(received, lengths, strict=True)]


def _unpack(packed: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(packed):
        end = start + 8 + int.from_bytes(packed[start : start + 8], "little")
        yield packed[start + 8 : end]
        start = end


@contextlib.contextmanager
def together() -> Iterator[None]:
    """A stretch of work after which all processes meet. If it raises in one, it raises in all."""
    try:
        yield
    except Exception as error:
        with contextlib.suppress(RuntimeError):
            gather([f"{type(error).__name__}: {error}".encode()])
        raise
    for process, complaints in enumerate(gather([])):
        if complaints:
            raise RuntimeError(f"Process {process} of the study stopped with {complaints[0].decode()}")
