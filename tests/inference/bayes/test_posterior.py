import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.bayes.posterior import _arviz
from tests.reference import NoisyAR, keys

Y = NoisyAR().draw(25)


def priors():
    return {"phi": dist.Normal(0.5, 0.5), "sigma": dist.Gamma(4.0, 5.0)}


@pytest.fixture(scope="module")
def exact():
    """Posterior means of the parameters and of their squares, by quadrature on the dense Gaussian density."""
    phi, sigma = np.meshgrid(np.linspace(-1, 1, 161)[1::2], np.linspace(0, 3, 121)[1::2], indexing="ij")
    lags = np.abs(np.subtract.outer(np.arange(25), np.arange(25)))
    covariance = (sigma**2 / (1 - phi**2))[..., None, None] * phi[..., None, None] ** lags + 0.81 * np.eye(25)
    log_density = -0.5 * (np.linalg.slogdet(covariance)[1] + np.linalg.inv(covariance) @ Y @ Y)
    mass = np.exp(log_density) * stats.norm.pdf(phi, 0.5, 0.5) * stats.gamma.pdf(sigma, 4, scale=0.2)
    return {
        (name, k): (mass * x**k).sum() / mass.sum()
        for name, x in (("phi", phi), ("sigma", sigma))
        for k in (1, 2)
    }


def assert_reproduces(samples, exact):
    for (name, power), expected in exact.items():
        draws = np.asarray(samples[name]) ** power
        error = draws.std() / np.sqrt(_arviz().ess(draws, method="mean"))
        assert abs(draws.mean() - expected) < 4.5 * error < 0.15


@pytest.mark.parametrize("method", [None, jf.filters.Bootstrap(48)], ids=repr)
def test_the_exact_posterior_is_reproduced(method, exact):
    posterior = jf.sample_posterior(
        NoisyAR(-0.5, 2.0), Y, method, key=keys(1)[0], priors=priors(), fixed="noise", num_samples=2005
    )
    assert posterior.exact
    assert posterior.samples["phi"].shape == (4, 2005)
    assert_reproduces(posterior.samples, exact)
    assert set(posterior.to_arviz().posterior.data_vars) == {"phi", "sigma"}
    assert "R-hat" in posterior.summary()


def test_a_likelihood_plugs_into_blackjax_nuts(exact):
    def log_density(z):
        phi, sigma = jnp.tanh(z[0]), jnp.exp(z[1])
        prior = priors()["phi"].log_prob(phi) + priors()["sigma"].log_prob(sigma)
        return jf.log_likelihood(NoisyAR(phi, sigma), Y) + prior + jnp.log1p(-(phi**2)) + z[1]

    nuts = blackjax.nuts(log_density, 0.2, jnp.ones(2))

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    z = jax.jit(lambda: jax.lax.scan(step, nuts.init(jnp.array([0.7, -0.5])), keys(3000))[1])()
    assert_reproduces({"phi": np.tanh(z[None, :, 0]), "sigma": np.exp(z[None, :, 1])}, exact)


def test_a_covariance_matrix_gets_its_conjugate_posterior():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[2.0, 1.0], [1.0, 1.0]], 12)
    model, name = (
        jf.models.LinearGaussian(0.0, 1.0, np.zeros(2), np.eye(2), stationary=True),
        "observation_covariance",
    )

    class InverseWishart(dist.Distribution):
        batch_shape, event_shape, _sample = property(lambda _: ()), property(lambda _: (2, 2)), None

        def log_prob(self, value):
            return -(4 + 3) / 2 * jnp.linalg.slogdet(value)[1] - jnp.trace(jnp.linalg.inv(value)) / 2

    fixed = [other for other in model.params if other != name]
    posterior = jf.sample_posterior(
        model, y, key=keys(1)[0], priors={name: InverseWishart()}, fixed=fixed, num_samples=4000
    )
    error = posterior.samples[name].std(axis=(0, 1)) / np.sqrt(posterior.ess[name])
    np.testing.assert_array_less(
        np.abs(posterior.mean[name] - (np.eye(2) + y.T @ y) / (4 + 12 - 3)), 4.5 * error
    )


def test_what_needs_care_is_said():
    method = jf.filters.Continuous(2, propagation="independent")
    with pytest.warns(jf.FitWarning) as caught:
        jf.sample_posterior(
            NoisyAR(),
            3 * Y,
            method,
            key=keys(1)[0],
            priors=priors(),
            fixed="noise",
            num_samples=20,
            num_warmup=0,
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert all(part in text for part in ("is approximate", "makes chains stick. Use about", "not converged"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "No prior for noise"),
        ({"noise": 1.0}, "must be a distribution"),
        ({"noise": dist.Uniform(2.0, 3.0)}, "no density at its starting value"),
        ({"nosie": dist.Uniform(0.0, 3.0)}, "Did you mean 'noise'"),
    ],
)
def test_bad_priors(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jf.sample_posterior(NoisyAR(), Y, key=keys(1)[0], priors=priors() | changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_a_default_that_is_too_noisy_gives_way_and_a_named_filter_does_not():
    """The observations are far sharper than the shocks, which starves a bootstrap filter."""
    model = jf.models.PoissonCounts(0.5, 1.0, 2000.0)
    y = jf.simulate(model, 40, key=keys(1)[0]).observations
    name, *fixed = model.params
    settings = {"priors": {name: dist.Uniform(-1.0, 1.0)}, "fixed": fixed, "key": keys(1)[0], "num_chains": 2}
    found = jf.sample_posterior(model, y, num_samples=200, num_warmup=50, **settings)
    assert not found.method.random
    assert not [note for note in found.notes if "converged" not in note]
    grid = np.linspace(-0.99, 0.99, 45)
    values = jf.likelihood_grid(model, y, found.method, grid={name: grid}).values
    draws, mean = found.samples[name], np.average(grid, weights=np.exp(values - np.max(values)))
    assert abs(draws.mean() - mean) < 4.5 * draws.std() / np.sqrt(_arviz().ess(draws, method="mean"))
    with pytest.warns(jf.FitWarning, match="makes chains stick"):
        jf.sample_posterior(model, y, jf.filters.Bootstrap(), num_samples=10, num_warmup=10, **settings)
