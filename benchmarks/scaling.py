"""Batches beside the peers, two devices against one, and how time and memory grow with T and N."""

import jax
import numpy as np

import jaxfilter as jf
from benchmarks.harness import apart, peak_memory, pound, report, run_peer
from benchmarks.peers.volatility import BETA, PHI, PHIS, SIGMA
from benchmarks.steps import measure
from experiments.tools import timed


def model():
    return jf.models.StochasticVolatility(PHI, SIGMA, BETA)


def batch(name, devices=None):
    """Seconds for 256 parameter sets with 1,024 particles each."""
    method, y = getattr(jf.filters, name)(1024), pound()

    def grid(seed):
        return jf.likelihood_grid(
            model(), y, method, key=jax.random.key(seed), grid={"phi": PHIS}, devices=devices
        )

    return timed(grid, 3)[1]


def one_run(length, count, kind):
    """The seconds to compile and to run, and the process's peak memory in bytes."""
    method, y = jf.filters.Continuous(count), np.resize(pound(), length)

    def value(parameters, y, key):
        return jf.log_likelihood(parameters, y, method, key=key)

    # Differentiating in the data as well has too many directions for forward mode.
    function = {"value": value, "gradient": jax.grad(value), "reverse": jax.grad(value, (0, 1))}[kind]
    seconds = measure(function, model(), y, jax.random.key(0), repeats=1 if length * count > 1e7 else 5)
    return *seconds, peak_memory()


def throughput():
    peers = {
        peer: run_peer(peer, "volatility", peer, "batch:1024:1")["batch:1024"][1]
        for peer in ("smcx", "cuthbert")
    }
    print("  " + ", ".join(f"{peer} {seconds:.1f} s" for peer, seconds in peers.items()))
    for name in ("Bootstrap", "Continuous"):
        seconds = apart(batch, name)
        report(f"256 sets, {name}", f"{seconds:.1f} s, {min(peers.values()) / seconds:.1f} times faster", "3")
    one, two = (apart(batch, "Bootstrap", cores, cores=cores) for cores in (1, 2))
    report(
        "Two devices against one on one core", f"{one:.1f} s and {two:.1f} s, {one / two:.2f} times", "1.6"
    )


def growth():
    for kind in ("value", "gradient"):
        base, longer, wider = (
            apart(one_run, *size, kind) for size in ((1000, 10**4), (10**4, 10**4), (1000, 10**5))
        )
        report(f"Ten times T, {kind}", f"{longer[1] / base[1]:.1f} times the time", "12")
        report(f"Ten times N, {kind}", f"{wider[1] / base[1]:.1f} times the time", "12")
        report(
            "  Compiling at T = 1,000 and 10,000", f"{base[0]:.1f} s and {longer[0]:.1f} s", "the same, 5 s"
        )
        report(
            "  Peak memory there", f"{base[2] / 1e6:.0f} MB and {longer[2] / 1e6:.0f} MB", "flat; 1,000 MB"
        )
    report(
        "The same in reverse mode", f"{apart(one_run, 10**4, 10**4, 'reverse')[2] / 1e6:.0f} MB", "1,000 MB"
    )


def main():
    throughput()
    growth()
