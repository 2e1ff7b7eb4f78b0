"""The particle filters beside smcx, cuthbert and particles, on the pound/dollar volatility model."""

import jax
import numpy as np

import jaxfilter as jf
from benchmarks.harness import pound, report, run_peer
from benchmarks.peers.volatility import BETA, EXACT, PHI, SIGMA
from experiments.tools import timed

GOAL = 0.05
COMMON = ("bootstrap:1024:20", "bootstrap:16384:5")
TASKS = {
    "smcx": COMMON,
    "cuthbert": (*COMMON, "score:1024:20"),
    "particles": (*COMMON, "sqmc:2048:20"),
}


def ours(method, repeats, score=False):
    model, y = jf.models.StochasticVolatility(PHI, SIGMA, BETA), pound()

    def value(phi, key, y):
        return jf.log_likelihood(model.replace(phi=phi), y, method, key=key)

    compiled = jax.jit(jax.grad(value) if score else value)
    return timed(lambda seed: float(compiled(PHI, jax.random.key(seed), y)), repeats)


def error(values):
    return float(np.sqrt(np.mean((np.array(values) - EXACT) ** 2)))


def time_to_goal(peers):
    """Peers are scaled to the goal: the error falls as 1 / sqrt(N) for a bootstrap, and 1 / N for SQMC."""
    needs = {}
    for peer, found in peers.items():
        seconds_each = min(found[f"bootstrap:{n}"][1] / n for n in (1024, 16384))
        needs[f"{peer} bootstrap"] = seconds_each * 1024 * (error(found["bootstrap:1024"][0]) / GOAL) ** 2
    values, seconds = peers["particles"]["sqmc:2048"]
    needs["particles SQMC"] = seconds * error(values) / GOAL
    for name, seconds in needs.items():
        print(f"  {name}: {seconds:.2f} s")
    for count in (128, 192, 256, 384, 512, 1024):
        values, seconds = ours(jf.filters.Continuous(count), 100)
        print(f"  Continuous({count}): error {error(values):.3f} in {seconds * 1e3:.1f} ms")
        if error(values) <= GOAL:
            report(f"Time to an error of {GOAL}", f"{min(needs.values()) / seconds:.0f} times less", "10")
            return
    report(f"Time to an error of {GOAL}", "not reached", "10 times less")


def score_efficiency(peers):
    costs = {}
    found = {
        "cuthbert": peers["cuthbert"]["score:1024"],
        "Continuous": ours(jf.filters.Continuous(), 40, True),
    }
    for name, (scores, seconds) in found.items():
        print(
            f"  {name}: score {np.mean(scores):.1f}, deviation {np.std(scores):.1f}, {seconds * 1e3:.0f} ms"
        )
        costs[name] = np.var(scores, ddof=1) * seconds
    report("Score variance times seconds", f"{costs['cuthbert'] / costs['Continuous']:.0f} times less", "300")


def bootstrap_speed(peers):
    for count, repeats, target in ((1024, 20, "2"), (16384, 5, "1.5")):
        _, seconds = ours(jf.filters.Bootstrap(count), repeats)
        others = {peer: found[f"bootstrap:{count}"][1] for peer, found in peers.items()}
        print("  " + ", ".join(f"{name} {s * 1e3:.0f} ms" for name, s in {**others, "ours": seconds}.items()))
        report(f"Bootstrap({count})", f"{min(others.values()) / seconds:.1f} times faster", target)


def main():
    jax.config.update("jax_enable_x64", True)
    peers = {peer: run_peer(peer, "volatility", peer, *tasks) for peer, tasks in TASKS.items()}
    time_to_goal(peers)
    score_efficiency(peers)
    bootstrap_speed(peers)
