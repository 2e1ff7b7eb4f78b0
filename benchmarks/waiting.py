"""The user's whole wait, each work in a new process with no cache, beside the first release and the peers.

`python -m benchmarks.waiting PART...` runs some of the parts.
"""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import ROOT, answer, report
from experiments.tools import data_file

RELEASE = "6555000"
UNCACHED = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}


def work(name, *arguments, release=False):
    """The seconds that `benchmarks.peers.waiting` reports, with today's code or the release's."""
    paths = [ROOT]
    if release:
        paths.insert(0, folder := ROOT / ".peers" / "release")
        if not folder.exists():
            archive = subprocess.check_output(["git", "archive", RELEASE, "jaxfilter"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
    command = [sys.executable, "-P", "-m", "benchmarks.peers.waiting", name, *arguments]
    found = answer(command, env=UNCACHED | {"PYTHONPATH": os.pathsep.join(map(str, paths))})
    print(f"  {name}{' in the release' * release}: " + ", ".join(f"{k} {v:.6g}" for k, v in found.items()))
    return found


def gaussian():
    for name in ("nile", "structural"):
        ours, peer = work(name), work(f"statsmodels_{name}")
        report(f"{name}, first fit", f"{ours['first']:.2f} s", "1.5 s" if name == "nile" else "none")
        ratio = peer["warm elapsed"] / ours["warm elapsed"]  # Its idle BLAS threads add processor time.
        report(f"{name}, warm", f"{ratio:.2f} times statsmodels' speed", "over 1")


def volatility():
    ours, before = work("volatility"), work("volatility", release=True)
    np.testing.assert_allclose(ours["answer"], before["answer"], atol=1e-3)
    for kind, target in (("first", "2.5"), ("warm", "10")):
        report(f"A user's volatility model, {kind}", f"{before[kind] / ours[kind]:.1f} times faster", target)
    report("At a new length", f"{ours['new length'] / ours['warm']:.2f} times warm", "1.5")


def shell():
    command = [sys.executable, "-m", "jaxfilter", "fit", data_file("gbp_usd_daily.csv"), "--json", "--demean"]
    command += ["--model", "stochastic-volatility", "--column", "return_pct"]
    with tempfile.TemporaryDirectory() as cache:
        for name, target in (("an empty", "6 s"), ("a full", "3 s")):
            start, clock = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
            subprocess.run(
                command, check=True, capture_output=True, env=UNCACHED | {"JAXFILTER_CACHE": cache}
            )
            spent = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start
            measured = f"{spent:.1f} s, {time.perf_counter() - clock:.1f} s elapsed"
            report(f"A fit from the shell with {name} cache", measured, target)


def reading():
    with tempfile.TemporaryDirectory() as folder:
        path, dates = Path(folder) / "long.csv", pd.date_range("2020", periods=10**6, freq="min", name="date")
        pd.Series(np.random.default_rng(0).normal(size=len(dates)), dates, name="y").to_csv(path)
        ours, peer = work("read", path), work("pandas_read", path)
    for kind in ("process", "memory"):
        report(f"A million dated rows, {kind}", f"{ours[kind] / peer[kind]:.1f} times pandas", "3")


def compilation():
    for name, target in (("stable", "12 s"), ("eis", "8 s")):
        found = work(name)
        report(f"First {name} fit less a warm one", f"{found['first'] - found['warm']:.1f} s", target)


def stable_regression():
    report("StableRegression fit", f"{work('stable_regression')['first']:.0f} s", "60 s")


def volatility_study():
    report("Study of 500 volatility fits", f"{work('volatility_study')['first']:.0f} s", "60 s")


def heavy_tailed_study():
    ours, before = work("heavy_tailed_study"), work("heavy_tailed_study", release=True)
    report("Study of 40 fits with t noise", f"{before['first'] / ours['first']:.1f} times faster", "10")


PARTS = (
    gaussian,
    volatility,
    shell,
    reading,
    compilation,
    stable_regression,
    volatility_study,
    heavy_tailed_study,
)


def main(names=()):
    for part in PARTS:
        if part.__name__ in names or not names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
