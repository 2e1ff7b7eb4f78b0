"""Timing, the reference data, and peers in environments of their own."""

import json
import os
import resource
import shutil
import subprocess
import sys
import venv
from pathlib import Path

from experiments.tools import data_file

ROOT = Path(__file__).parents[1]
_JAX = ["jax==0.10.2", "jaxlib==0.10.2"]
PEERS = {
    "smcx": ["smcx==2.1.0", *_JAX],
    "cuthbert": ["cuthbert==0.1.1", "cuthbertlib==0.1.1", *_JAX],
    "particles": ["particles==0.4"],
    "pypomp": ["pypomp==1.1.0", *_JAX],
    "dynamax": ["dynamax==1.0.3", *_JAX],
}
R_PEERS = {"kfas": ["r-base", "r-kfas"], "stochvol": ["r-stochvol=3.2.9"]}
_CALL = """
import importlib, json, sys, jax
jax.config.update("jax_enable_x64", True)
module, name, arguments = json.loads(sys.argv[1])
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


class MissingPeer(Exception):
    """A peer cannot be installed on this machine."""


def pound():
    """Demeaned daily pound/dollar returns."""
    import numpy as np

    returns = np.loadtxt(data_file("gbp_usd_daily.csv"), delimiter=",", skiprows=1, usecols=1)
    return returns - returns.mean()


def run_peer(peer, module, *arguments):
    """Run `benchmarks.peers.<module>` in the peer's environment, and parse the JSON on its last line."""
    folder = ROOT / ".peers" / peer
    python, stamp = folder / "bin" / "python", folder / "requirements.txt"
    if not stamp.exists() or stamp.read_text().split() != PEERS[peer]:
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS[peer]], check=True)
        stamp.write_text("\n".join(PEERS[peer]))
    return answer([python, "-m", f"benchmarks.peers.{module}", *map(str, arguments)])


def run_r(peer, script, *arguments):
    """The same for `benchmarks/peers/<script>.R`, in an environment from conda-forge."""
    folder, packages = ROOT / ".peers" / peer, R_PEERS[peer]
    if not (stamp := folder / "requirements.txt").exists() or stamp.read_text().split() != packages:
        if shutil.which("micromamba") is None:
            raise MissingPeer(f"micromamba, which would install {' and '.join(packages)}, is not on the PATH")
        command = ["micromamba", "create", "--yes", "--prefix", folder, "--channel", "conda-forge", *packages]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            raise MissingPeer(f"micromamba failed: {' '.join(done.stderr.split())[-300:]}")
        stamp.write_text("\n".join(packages))
    return answer([folder / "bin" / "Rscript", f"benchmarks/peers/{script}.R", *map(str, arguments)])


def apart(function, *arguments, cores=0, cache=True):
    """`function(*arguments)` in a new process, with a CPU device on each of `cores` cores if given.

    Without the `cache` it compiles everything afresh, whatever the environment says.
    """
    call = json.dumps([sys.modules[function.__module__].__spec__.name, function.__name__, arguments])
    chosen = sorted(os.sched_getaffinity(0))[:cores] if cores else None
    settings = {"JAX_NUM_CPU_DEVICES": str(cores or 1)}
    settings |= {} if cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return answer(
        [sys.executable, "-c", _CALL, call],
        env=os.environ | settings,
        preexec_fn=chosen and (lambda: os.sched_setaffinity(0, chosen)),
    )


def answer(command, **options):
    printed = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, **options).stdout
    return json.loads(printed.splitlines()[-1])


def peak_memory():
    """The most bytes that this process has held. On Linux `getrusage` would count its parent's too."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def report(label, measured, target):
    """Print a measurement beside its target."""
    print(f"{label}: {measured} (target: {target})", flush=True)
