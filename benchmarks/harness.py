"""Timing, the reference data, and peers in environments of their own."""

import json
import subprocess
import venv
from pathlib import Path

from experiments.tools import data_file

ROOT = Path(__file__).parents[1]
_JAX = ["jax==0.10.2", "jaxlib==0.10.2"]
PEERS = {
    "smcx": ["smcx==2.1.0", *_JAX],
    "cuthbert": ["cuthbert==0.1.1", "cuthbertlib==0.1.1", *_JAX],
    "particles": ["particles==0.4"],
    "dynamax": ["dynamax==1.0.3", *_JAX],
}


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
    command = [python, "-m", f"benchmarks.peers.{module}", *map(str, arguments)]
    return json.loads(
        subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def report(label, measured, target):
    """Print a measurement beside its target."""
    print(f"{label}: {measured} (target: {target})", flush=True)
