"""Every filter under JAX's documented settings. These programs are traced, and most are never compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params  # noqa: TID251

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import filters
from jaxfilter.core.arguments import as_key
from jaxfilter.core.structure import describe
from jaxfilter.inference.selection import obstacle

Y = np.sin(np.arange(12.0))
QUICK = ("Kalman", "Continuous")
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in filters.__all__]


class Plane(jf.Model):
    """It is written as strict promotion asks, and multiplies matrices as users do."""

    matrix: jax.Array = jf.param()
    noise: jax.Array = jf.param(jf.covariance)

    def initial(self):
        return dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2))

    def transition(self, x, u):
        return dist.MultivariateNormal(self.matrix @ self.matrix @ x, self.noise)

    def observation(self, x, u):
        return dist.Normal(x, 1.0)


def examples():
    chain = np.array([[0.9, 0.1], [0.2, 0.8]])
    parts = jf.components
    return {
        "plane": (Plane(jnp.eye(2) / 2, jnp.eye(2)), Y.reshape(-1, 2)),
        "volatility": (jf.models.StochasticVolatility(0.9, 0.3, 1.0), Y),
        "trend": (jf.models.Structural(parts.Level(), parts.Seasonal(3), parts.Noise()), Y),
        "heavy tails": (jf.models.ScalarLinear(None, 0.5, 1.0, 1.0, noise=jf.errors.StudentT(4.0)), Y),
        "regimes": (jf.models.MarkovAutoregression(chain, np.array([0.0, 1.0]), 1.0, np.array([0.3])), Y),
    }


def loose_products(jaxpr):
    """The shapes of the products that are left to the device's default precision."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            operands = [atom.aval for atom in equation.invars]
            asked = equation.params["precision"] or (None,)
            if operands[0].dtype == jnp.float32 and set(asked) != {jax.lax.Precision.HIGHEST}:
                yield str([each.shape for each in operands])
        for inner in jaxprs_in_params(equation.params):
            yield from loose_products(inner)


def test_a_loose_product_is_seen(float32):
    assert list(loose_products(jax.make_jaxpr(jax.jit(lambda a: a @ a))(jnp.eye(2)).jaxpr))


@pytest.mark.filterwarnings("ignore::jaxfilter.FilterWarning")
@pytest.mark.parametrize("name", NAMES)
def test_a_filter_takes_strict_promotion_and_leaves_no_product_to_reduced_precision(name, float32):
    method, key = getattr(filters, name)(), jax.random.key(0)
    served = [pair for pair in examples().values() if obstacle(method, describe(pair[0])) is None]
    assert served
    for model, y in served[: 1 if name in QUICK else 2]:

        def everything(model, y=y):
            slopes = jax.grad(jf.log_likelihood)(model, y, method, key=key)
            smoothed = jf.smooth(model, y, method, key=key) if name != "EnsembleKalman" else None
            ahead = jf.forecast(model, y, method, key=key, horizon=2)
            return slopes, jf.filter(model, y, method, key=key).mean, smoothed and smoothed.mean, ahead.mean

        with jax.numpy_dtype_promotion("strict"):
            program = jax.make_jaxpr(everything)(model)
        assert not set(loose_products(program.jaxpr))


def test_what_runs_outside_a_filter_leaves_no_product_to_reduced_precision(float32):
    def everything(matrix):
        law, key = dist.MultivariateNormal(jnp.zeros(2), matrix), jax.random.key(0)
        return (
            jf.covariance.constrain(jf.covariance.unconstrain(matrix)),
            (law.sample(3, key), law.log_prob(jnp.ones((3, 2)))),
            dist.EllipticalStable(1.5, matrix).sample(3, key),
            jf.linear_sde(jnp.ones(2), 0.5, -matrix, matrix).covariance(),
            jf.stationary_probabilities(matrix / 1.5),
            jf.simulate(Plane(matrix, matrix), 3, key=key).states,
        )

    program = jax.make_jaxpr(lambda x: jax.jvp(everything, (x,), (x,)))(jnp.array([[1.0, 0.5], [0.5, 1.0]]))
    assert not set(loose_products(program.jaxpr))


def test_a_precision_that_the_user_sets_stands(float32):
    model, _ = examples()["plane"]
    with jax.default_matmul_precision("tensorfloat32"):
        program = jax.make_jaxpr(lambda model: jf.simulate(model, 3, key=jax.random.key(0)).states)(model)
    assert set(loose_products(program.jaxpr))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key_typed_or_raw_gives_draws_of_its_own(kind):
    model, method = jf.models.LocalLevel(1.0, 1.0), filters.Bootstrap(32)
    with jax.default_prng_impl(kind):
        keys = [make(seed) for seed in (0, 1) for make in (jax.random.key, jax.random.PRNGKey)]
        words = [tuple(jax.random.key_data(as_key(key, "It")).tolist()) for key in keys]
        assert np.isfinite(jf.log_likelihood(model, Y, method, key=keys[1]))
    assert not set(words[:2]) & set(words[2:])
