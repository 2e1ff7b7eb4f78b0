"""The whisker filter beside the continuous one, its growth with the particles, and the default stable fit."""

import time

import equinox as eqx
import jax

jax.config.update("jax_enable_x64", True)

import jaxfilter as jf  # noqa: E402
from benchmarks.harness import report  # noqa: E402
from experiments.mcculloch.applications import PAPER, load  # noqa: E402
from experiments.tools import timed  # noqa: E402
from jaxfilter.filters.particle.whisker import Whisker  # noqa: E402
from jaxfilter.models.stable import StableLocalLevel  # noqa: E402


@eqx.filter_jit
def likelihood(model, y, method, key):
    return jf.log_likelihood(model, y, method, key=key)


def seconds(model, length, method, repeats):
    y = jf.simulate(model, 1000, key=jax.random.key(0)).observations[:length]
    return timed(lambda i: float(likelihood(model, y, method, jax.random.key(i))), repeats)[1]


def main():
    y, start = load("inflation"), time.perf_counter()
    fit = jf.fit(PAPER["inflation"], y)
    elapsed = time.perf_counter() - start
    report(
        "Default fit to inflation",
        f"{elapsed:.0f} s, log-likelihood {fit.log_likelihood:.2f}",
        "60 s, -1456.63",
    )

    stable = StableLocalLevel(1.7, 0.3, 1.0, 0.25)
    plain = seconds(jf.models.LocalLevel(1.0, 0.25), 1000, jf.filters.Continuous(10_000), 3)
    whisker = seconds(stable, 1000, Whisker(10_000), 3)
    report(
        "Whisker, T = 1000, N = 10,000", f"{whisker:.2f} s, {whisker / plain:.1f} times Continuous", "3 times"
    )
    for count, length in ((1000, 1000), (1_000_000, 10)):
        cost = seconds(stable, length, Whisker(count), 1) / (count * length)
        report(
            f"Whisker, N = {count:,}", f"{cost * 1e9:.0f} ns a particle and step", f"near {whisker * 100:.0f}"
        )


if __name__ == "__main__":
    main()
