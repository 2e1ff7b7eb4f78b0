"""One of two processes, with two CPU devices each: python -m tests.studies.worker RANK PORT FOLDER.

They run the small study twice. The second time it has a checkpoint, and process 1 is killed in mid-block.
"""

import os
import signal
import sys
from pathlib import Path

import jax

from jaxfilter.studies.replications import Runner

rank, port, folder = int(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)

from tests.studies.setting import small_study  # noqa: E402

ready, run, blocks = Runner.compile, Runner.__call__, []


def run_or_die(self, *arguments):
    blocks.append(self._mapped._compiled.input_shardings[0][1][0].num_devices)
    if rank == 1 and len(blocks) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
    return run(self, *arguments)


Runner.compile, Runner.__call__ = lambda *arguments: ready(*arguments) and 4, run_or_die
small_study(devices=None).to_parquet(folder / f"table-{rank}.parquet")
print("devices in each block:", blocks, flush=True)
try:
    small_study(devices=None, checkpoint=folder / "checkpoint")
except RuntimeError as error:
    print(error, flush=True)
os._exit(3)  # JAX's own shutdown would wait for the dead process.
