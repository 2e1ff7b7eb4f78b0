import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Bootstrap, Continuous, Grid
from tests.reference import NoisyAR, assert_mean_close, central_score, keys


class Bent(jf.Model):
    """Two states, with an observation that is not linear in the first."""

    phi: float = jf.param(jf.interval(-1, 1), default=0.8)

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return dist.Normal(jnp.array([self.phi * x[0], 0.5 * x[1] + jnp.tanh(x[0])]), 0.5)

    def observation(self, x, u):
        return dist.Normal(x[1] + x[0] ** 2 / 4, 0.8)


def largest_step_shrinks(model, method):
    """Zoom in twice on the steepest step of a parameter path. A slope shrinks with the step; a jump stays."""
    y, key = NoisyAR().draw(20), keys(1)[0]
    along = jax.jit(jax.vmap(lambda phi: jf.log_likelihood(model.replace(phi=phi), y, method, key=key)))
    path, steepest = np.linspace(0.7, 0.71, 101), []
    for _ in range(3):
        steps = np.diff(along(path))
        worst = np.argmax(np.abs(steps - np.median(steps)))
        steepest.append(np.abs(steps).max())
        path = np.linspace(path[worst], path[worst + 1], 101)
    return steepest[2] < 1e-3 * steepest[0]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (NoisyAR(), Continuous(32)),
        (NoisyAR(), Continuous(32, resampling="interpolated", propagation="stratified")),
        (Bent(), Continuous(32)),
    ],
    ids=["averaged", "interpolated", "sliced"],
)
def test_the_likelihood_has_no_jumps(model, method):
    assert largest_step_shrinks(model, method)


def test_the_check_for_jumps_catches_the_bootstrap():
    assert not largest_step_shrinks(NoisyAR(), Bootstrap(32))


@pytest.mark.parametrize(
    "method",
    [
        Continuous(),
        Continuous(resampling="interpolated", propagation="stratified"),
        Continuous(propagation="independent", adaptation="full"),
    ],
    ids=repr,
)
def test_the_score_agrees_with_the_exact_one(method):
    model = NoisyAR()
    y = model.draw(30)
    found = jax.jit(jax.vmap(lambda key: jax.grad(jf.log_likelihood)(model, y, method, key=key)))(keys(32))
    assert_mean_close(
        np.column_stack(list(found.params.values())),
        central_score(lambda m: m.exact(y).log_likelihood, model),
    )


class LogisticShocks(NoisyAR):
    def transition(self, x, u):
        return dist.Logistic(self.phi * x, self.sigma)


class SkewedShocks(NoisyAR):
    """This family has no quantile function."""

    def transition(self, x, u):
        return dist.ExponentiallyModifiedGaussian(self.phi * x - 0.5, self.sigma, 2.0)


@pytest.mark.parametrize("model", [LogisticShocks(), SkewedShocks()], ids=["by quantiles", "by draws"])
def test_other_transitions_agree_with_the_grid(model):
    y = NoisyAR().draw(15)
    found = np.asarray(jax.vmap(lambda key: jf.log_likelihood(model, y, Continuous(512), key=key))(keys(24)))
    assert_mean_close(found, jf.log_likelihood(model, y, Grid()), slack=found.var() / 2)


def test_a_non_linear_vector_model_agrees_with_a_large_bootstrap():
    y = jf.simulate(Bent(), 20, key=keys(1)[0]).observations
    ours, reference = (
        np.asarray(jax.vmap(lambda key, m=method: jf.log_likelihood(Bent(), y, m, key=key))(keys(24)))
        for method in (Continuous(512), Bootstrap(8192))
    )
    # Transport is worth using while its bias is below the deviation of a bootstrap filter of its own size.
    assert_mean_close(ours - reference, 0, slack=reference.std() * (8192 / 512) ** 0.5)
