"""The Kalman log-likelihood with its gradient, beside dynamax and statsmodels."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxfilter as jf
from benchmarks.harness import apart, report, run_peer
from benchmarks.peers.kalman import BATCH, PRIOR_VARIANCE, SIZES, batch, measure, series, system
from experiments.tools import timed
from jaxfilter.tracing import compiled


def ours(size, flat=False):
    matrix, row, shocks, _ = system(size)
    prior = {} if flat else {"initial_covariance": PRIOR_VARIANCE * np.eye(size)}

    def log_likelihood(values, y):
        return jf.log_likelihood(
            jf.models.LinearGaussian(matrix, jnp.diag(shocks @ values[1:]), row, values[0], **prior), y
        )

    return measure(log_likelihood, size)


class Structural(MLEModel):
    def __init__(self, size):
        matrix, row, shocks, _ = system(size)
        super().__init__(series(size), size, k_posdef=shocks.shape[1])
        self["transition"], self["design"], self["selection"] = matrix, row, shocks
        self.initialize_known(np.zeros(size), PRIOR_VARIANCE * np.eye(size))

    def update(self, params, **kwargs):
        params = super().update(params, **kwargs)
        self["obs_cov", 0, 0], self["state_cov"] = params[0], np.diag(params[1:])


def statsmodels(size):
    """Its gradient is by complex steps. It has no batches, so an eighth of the sets is timed in a loop."""
    model, values, sets = Structural(size), system(size)[3], batch(size)[::8]

    def both(values):
        return np.hstack([model.loglike(values), model.score(values)])

    results, seconds = timed(lambda _: both(values), 15)
    return {
        "answer": results[0],
        "single": seconds,
        "batched": BATCH * timed(lambda i: both(sets[i]), len(sets))[1],
    }


def compilation(states, count):
    """The seconds to compile a gradient with a flat prior and correlated noise, in a fit and by `jit`."""
    rng = np.random.default_rng(0)
    rows, noise = rng.normal(size=(count, states)), np.eye(count) + 0.1
    model = jf.models.LinearGaussian(0.9 * np.eye(states), np.eye(states), rows, noise)
    program, arrays = compiled(jax.value_and_grad(jf.log_likelihood))._program(
        (model, rng.normal(size=(200, count)))
    )
    found = []
    for lowered in (program.lower(arrays), jax.jit(program.__wrapped__).lower(arrays)):
        start = time.perf_counter()
        lowered.compile()
        found.append(time.perf_counter() - start)
    return found


def main():
    jax.config.update("jax_enable_x64", True)
    for states, count in ((100, 1), (3, 100)):
        seconds = "{:.1f} s in a fit, {:.1f} s under jit".format(
            *apart(compilation, states, count, cache=False)
        )
        report(f"Compiling the gradient, {states} states and {count} series", seconds, "5 s")
    dynamax = run_peer("dynamax", "kalman")
    for size in SIZES:
        peers = {"dynamax": dynamax[str(size)], "statsmodels": statsmodels(size)}
        found = {**peers, "ours": ours(size), "ours, flat prior": ours(size, flat=True)}
        for peer in peers.values():
            np.testing.assert_allclose(found["ours"]["answer"], peer["answer"], rtol=1e-3)
        for kind, target in (("single", "3" if size == 4 else "1"), ("batched", "3")):
            print("  " + ", ".join(f"{name} {times[kind] * 1e3:.2f} ms" for name, times in found.items()))
            ratio = min(peer[kind] for peer in peers.values()) / found["ours"][kind]
            report(f"Kalman with gradient, {size} states, {kind}", f"{ratio:.1f} times faster", target)
