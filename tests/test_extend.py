"""What the author of a filter gets from the library, beyond the conformance suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import extend
from tests.filters.outside.cubature import Cubature
from tests.filters.outside.resampling import COUNT, Resampling
from tests.reference import NoisyAR, keys

MODEL, KEY = NoisyAR(), keys(1)[0]
Y, FIXED = MODEL.draw(30), ["phi", "noise"]


@pytest.fixture(scope="module")
def exact_fit():
    return jf.fit(MODEL, Y, fixed=FIXED)


@pytest.mark.parametrize("method", [Cubature(), Resampling()], ids=repr)
def test_an_outside_filter_fits_forecasts_and_gives_residuals(method, exact_fit):
    fit = jf.fit(MODEL, Y, method, key=KEY, fixed=FIXED)
    noise = fit.monte_carlo_errors["sigma"] if method.random else 0.0
    assert fit.params["sigma"] == pytest.approx(exact_fit.params["sigma"], abs=5 * noise + 1e-4)
    # Five errors of a mean over a quarter of the particles, none of which spread over more than a unit.
    error, exact = 5 / np.sqrt(COUNT / 4) if method.random else 1e-8, MODEL.exact(Y)
    assert jf.forecast(MODEL, Y, method, key=KEY).mean[0] == pytest.approx(0.8 * exact.mean[-1], abs=error)
    found = jf.diagnostics.residuals(MODEL, Y, method, key=KEY)
    pit = stats.norm.cdf(Y[1:], 0.8 * exact.mean[:-1], np.sqrt(0.64 * exact.variance[:-1] + 0.36 + 0.81))
    np.testing.assert_allclose(found.pit[1:], pit, atol=error * stats.norm.pdf(0))


def test_a_refusal_comes_from_the_declared_needs():
    class Picky(Cubature):
        needs = (extend.Need("a flat prior", lambda structure: not structure.diffuse),)

        def obstacle(self, structure):
            return None

    with pytest.raises(
        ValueError, match=r"Picky cannot serve NoisyAR, because it needs a flat prior.*Kalman"
    ):
        jf.filter(MODEL, Y, Picky())
    with pytest.raises(ValueError, match=r"Cubature cannot serve.*Cauchy, which has no finite variance"):
        jf.filter(jf.models.GeneralLocalLevel(dist.Cauchy(0, 1), dist.Normal(0, 1)), Y, Cubature())


def test_a_filter_names_its_smoothers():
    class Named(Resampling):
        smoothers = ("two-filter",)

    with pytest.raises(
        ValueError, match=r"'backward-simulation' cannot follow Named.*that can: 'two-filter'"
    ):
        jf.smooth(MODEL, Y, Named(), key=KEY, smoother="backward-simulation")


@pytest.mark.parametrize(
    ("code", "fails", "text"),
    [
        (extend.failure("Too {large} at index {time}."), True, "Too {large} at index 2."),
        (extend.doubt("Rather large at index {time}."), False, "Rather large at index 2."),
        (77, True, "the code 77 at index 2"),
        (177, False, "the code 177 at index 2"),
    ],
)
def test_status_codes_of_its_own(code, fails, text):
    class Wary(Cubature):
        def step(self, model, state, datum):
            return extend.Step(state, jnp.zeros(()), extend.flag(datum.y > 5, code))

    with pytest.warns(jf.FilterWarning) as caught:
        value = jf.log_likelihood(MODEL, [0.0, 1.0, 9.0, 9.0], Wary())
    assert text in str(caught[0].message)
    assert (value == -np.inf) == fails


def test_its_own_prediction_serves_forecasts_and_residuals():
    class Forgetful(Cubature):
        def predicted_belief(self, model, belief, u):
            return extend.GaussianBelief(belief.loc, 2 * belief.covariance)

    exact = MODEL.exact(Y[:4]).variance
    np.testing.assert_allclose(
        jf.forecast(MODEL, Y[:4], Forgetful(), horizon=2).variance, np.array([2, 4]) * exact[-1] + 0.81
    )
    np.testing.assert_allclose(
        jf.diagnostics.residuals(MODEL, Y[:4], Forgetful()).predicted_variance[1:], 2 * exact[:-1] + 0.81
    )


class Dense(Cubature):
    """Conditions a stationary Gaussian state on all observations at once. Its steps are biased on purpose."""

    def step(self, model, state, datum):
        step = super().step(model, state, datum)
        return step._replace(increment=step.increment - 1)

    def whole_series(self, model, prior, data):
        times = jnp.arange(len(data.y))
        states = prior.variance() * model.phi ** jnp.abs(times[:, None] - times[None, :])
        root = jnp.linalg.cholesky(states + model.noise**2 * jnp.eye(len(times)))
        z, loadings = (jnp.linalg.solve(root, each) for each in (data.y, states))

        def smooth(num_paths, key):
            variances = jnp.diagonal(states - loadings.T @ loadings)
            return extend.GaussianBelief(loadings.T @ z, variances[:, None, None]), None

        return extend.WholeSeries(jax.scipy.stats.norm.logpdf(z) - jnp.log(jnp.diagonal(root)), smooth)


def test_a_whole_series_method_gives_the_likelihood_and_the_smoother_but_not_the_filter(exact_fit):
    exact = jf.smooth(MODEL, Y)
    found = jf.smooth(MODEL, Y, Dense())
    np.testing.assert_allclose(
        [found.mean, found.variance, found.increments], [exact.mean, exact.variance, exact.increments]
    )
    with pytest.warns(jf.FilterWarning, match="one-sided increments do not add up"):
        steps = jf.filter(MODEL, Y, Dense())
    np.testing.assert_allclose([steps.log_likelihood, steps.increments.sum() + 29], exact.log_likelihood)
    assert jf.fit(MODEL, Y, Dense(), fixed=FIXED).log_likelihood == pytest.approx(exact_fit.log_likelihood)
