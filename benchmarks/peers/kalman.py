"""Structural models in dynamax: `python -m benchmarks.peers.kalman` prints its likelihoods, scores and times.

The models are a local level alone, with a quarterly seasonal, and with a slope and a monthly seasonal. Their
parameters are the variances of the noise and of each shock. The first state is N(0, 10 I).
"""

import json

import numpy as np

from experiments.tools import timed

LENGTH, BATCH, SIZES, PRIOR_VARIANCE = 1000, 256, (1, 4, 13), 10.0


def system(size):
    """The transition matrix, the observation row, which states have shocks, and the parameter values."""
    trend, period = {1: (1, 1), 4: (1, 4), 13: (2, 12)}[size]
    matrix, row = np.eye(size, k=-1), np.zeros(size)
    matrix[:trend, :trend], row[0] = np.triu(np.ones((trend, trend))), 1
    if period > 1:
        matrix[trend] = -(np.arange(size) >= trend).astype(float)
        row[trend] = 1
    shocks = np.eye(size)[:, : trend + (period > 1)]
    return matrix, row, shocks, np.array([1.0, 0.1, 0.001, 0.01])[: shocks.shape[1] + 1]


def series(size):
    matrix, row, shocks, values = system(size)
    rng, x, y = np.random.default_rng(size), np.zeros(size), []
    for _ in range(LENGTH):
        x = matrix @ x + shocks @ rng.normal(0, np.sqrt(values[1:]))
        y.append(row @ x + rng.normal(0, np.sqrt(values[0])))
    return np.array(y)


def batch(size):
    values = system(size)[3]
    return values * np.exp(0.3 * np.random.default_rng(0).standard_normal((BATCH, len(values))))


def measure(log_likelihood, size):
    """The value and gradient of a JAX function of parameters and data, and its seconds alone and batched."""
    import jax

    one, y = jax.value_and_grad(log_likelihood), series(size)
    single, many = jax.jit(one), jax.jit(jax.vmap(one, (0, None)))
    values, sets = system(size)[3], batch(size)
    results, seconds = timed(lambda _: jax.block_until_ready(single(values, y)), 15)
    _, batched = timed(lambda _: jax.block_until_ready(many(sets, y)), 1 if size > 4 else 3)
    return {"answer": np.hstack(results[0]).tolist(), "single": seconds, "batched": batched}


def _dynamax(size):
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    matrix, row, shocks, _ = map(jnp.asarray, system(size))

    def log_likelihood(values, y):
        params = make_lgssm_params(
            jnp.zeros(size), PRIOR_VARIANCE * jnp.eye(size), matrix, jnp.diag(shocks @ values[1:]),
            row[None], values[:1, None],
        )  # fmt: skip
        return lgssm_filter(params, y[:, None]).marginal_loglik

    return measure(log_likelihood, size)


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    print(json.dumps({size: _dynamax(size) for size in SIZES}))
