import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.inference.bayes.exact import (
    LAGS,
    Quadrature,
    Y,
    assert_marginal_likelihood,
    assert_mean,
    assert_reproduces,
    assert_share,
    dense_log_density,
    midpoints,
    noisy_ar,
    priors,
)
from tests.reference import NoisyAR, keys

KEY = keys(1)[0]
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "sampler", "used"),
    [
        (None, None, "importance"),
        (None, "nuts", "nuts"),
        (jf.filters.Bootstrap(48), None, "metropolis"),
        pytest.param(None, "metropolis", "metropolis", marks=SLOW),
        pytest.param(jf.filters.Grid(), None, "importance", marks=SLOW),
    ],
    ids=repr,
)
def test_the_exact_posterior_is_reproduced(method, sampler, used):
    settings = {"priors": priors(), "fixed": "noise", "num_samples": 2005, "sampler": sampler}
    posterior = jf.sample_posterior(NoisyAR(-0.5, 2.0), Y, method, key=KEY, **settings)
    assert (posterior.exact, posterior.sampler, posterior.notes) == (True, used, ())
    assert posterior.samples["phi"].shape == (4, 2005)
    assert_reproduces(posterior.samples, noisy_ar())
    assert set(posterior.to_arviz().posterior.data_vars) == {"phi", "sigma"}
    assert "R-hat" in posterior.summary()
    assert (posterior.divergences is None) == (used != "nuts")
    if used == "importance":
        # A sixth of the prior of phi lies beyond 1.
        assert_marginal_likelihood(posterior, noisy_ar())
    else:
        assert posterior.log_marginal_likelihood is None


@pytest.mark.parametrize("sampler", [None, pytest.param("nuts", marks=SLOW)])
def test_a_variance_near_zero(sampler):
    y = np.random.default_rng(0).normal(5.0, 2.0, 40)
    noise, level = np.meshgrid(midpoints(0.8, 4.5, 100), midpoints(0, 3, 300), indexing="ij")
    changes, band = np.diff(y), 2 * np.eye(39) - np.eye(39, k=1) - np.eye(39, k=-1)
    sizes, axes = np.linalg.eigh(band)
    deviations = np.sqrt(level[..., None] ** 2 + noise[..., None] ** 2 * sizes)
    logs = stats.norm.logpdf(changes @ axes, 0, deviations).sum(axis=-1)
    logs += stats.halfnorm.logpdf(noise, 0, y.std()) + stats.halfnorm.logpdf(level, 0, y.std())
    exact = Quadrature({"noise_scale": noise, "level_scale": level}, logs)
    assert exact.weights.sum(axis=0)[0] > exact.weights.sum(axis=0).max() / 2

    posterior = jf.sample_posterior(jf.models.LocalLevel, y, key=KEY, sampler=sampler)
    assert posterior.default_priors == ("noise_scale", "level_scale")
    assert_reproduces(posterior.samples, exact)
    assert_share(posterior.samples["level_scale"] < 0.02, exact.weights[level < 0.02].sum())
    if sampler is None:
        assert_marginal_likelihood(posterior, exact)


class Loaded(jf.Model):
    """The data say nothing of the sign of the loading."""

    loading: float = jf.param()
    phi: float = jf.param(jf.interval(-1, 1))

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, jnp.sqrt(1 - self.phi**2))

    def observation(self, x, u):
        return dist.Normal(self.loading * x, 0.5)


TWO_MODES = {"priors": {"loading": dist.Normal(0.5, 1.5), "phi": dist.Uniform(0.0, 1.0)}, "key": KEY}


def test_two_modes_get_their_shares():
    loading, phi = np.meshgrid(midpoints(-6, 6, 240), midpoints(0, 1, 100), indexing="ij")
    covariance = (loading**2)[..., None, None] * phi[..., None, None] ** LAGS + 0.25 * np.eye(len(Y))
    exact = Quadrature(
        {"loading": loading, "phi": phi}, dense_log_density(covariance) + stats.norm.logpdf(loading, 0.5, 1.5)
    )
    posterior = jf.sample_posterior(Loaded(-1.0, 0.5), Y, **TWO_MODES)
    assert (posterior.sampler, posterior.notes) == ("importance", ())
    assert_share(posterior.samples["loading"] < 0, exact.weights[loading < 0].sum())
    assert_reproduces(posterior.samples, exact)
    assert_marginal_likelihood(posterior, exact)


@SLOW
def test_nuts_says_that_it_cannot_weigh_two_modes():
    with pytest.warns(jf.FitWarning) as caught:
        jf.sample_posterior(Loaded(-1.0, 0.5), Y, sampler="nuts", num_samples=200, **TWO_MODES)
    assert any("has 2 modes" in str(each.message) for each in caught)


class Sum(jf.Model):
    """Observations about a function of the `weights`."""

    weights: jax.Array = jf.param()
    curved: bool = eqx.field(static=True, default=False)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, u):
        if self.curved:
            return dist.Normal(self.weights[1::2] - self.weights[::2] ** 2, 0.2)
        return dist.Normal(u @ self.weights + 0.6 * x, 0.8)


@SLOW
def test_many_parameters_go_to_nuts():
    u = np.random.default_rng(0).normal(size=(25, 14)) * np.geomspace(1e-2, 1e3, 14)[None]
    priors = {"weights": dist.Normal(0.0, 10.0)}
    posterior = jf.sample_posterior(Sum(np.zeros(14)), Y, inputs=u, priors=priors, key=KEY)
    assert (posterior.sampler, posterior.divergences, posterior.notes) == ("nuts", 0, ())
    covariance = np.linalg.inv(u.T @ u + np.eye(14) / 100)
    scores = (posterior.samples["weights"] - covariance @ u.T @ Y) / np.sqrt(np.diag(covariance))
    for element in np.moveaxis(scores, 2, 0):
        assert_mean(element, 0.0)
        assert_mean(element**2, 1.0)


@SLOW
@pytest.mark.optimised
def test_poor_weights_give_way_to_nuts_or_warn():
    """Five narrow parabolas, along which the even weights have a closed-form density."""
    given = (Sum(np.zeros(10), curved=True), np.zeros((1, 5)))
    settings = {"priors": {"weights": dist.Normal(0.0, 2.0)}, "key": KEY}
    with pytest.warns(jf.FitWarning, match="importance weights are poor"):
        jf.sample_posterior(*given, sampler="importance", **settings)
    posterior = jf.sample_posterior(*given, **settings)
    assert posterior.sampler == "nuts"
    grid = midpoints(-4, 4, 400)
    logs = stats.norm.logpdf(grid, 0, 2) + stats.norm.logpdf(grid**2, 0, np.hypot(2, 0.2))
    assert_reproduces({"first": posterior.samples["weights"][..., 0]}, Quadrature({"first": grid}, logs))


class Votes(jf.Model):
    """Single binary outcomes, for which the Laplace approximation is poor."""

    sigma: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(0.0, self.sigma / 0.6)

    def transition(self, x, u):
        return dist.Normal(0.8 * x, self.sigma)

    def observation(self, x, u):
        return dist.Bernoulli(logits=x)


@SLOW
@pytest.mark.optimised
@pytest.mark.parametrize("sampler", [None, "nuts"])
def test_the_laplace_approximation_is_corrected(sampler):
    y, grid = jf.simulate(Votes(1.5), 60, key=KEY).observations, midpoints(0, 4, 80)

    def by_quadrature(method):
        values = jf.likelihood_grid(Votes(1.0), y, method, grid={"sigma": grid}).values
        return Quadrature({"sigma": grid}, np.asarray(values) + stats.halfnorm.logpdf(grid))

    exact, rough = by_quadrature(jf.filters.Grid(256)), by_quadrature(jf.filters.Laplace(0))
    settings = {"priors": {"sigma": dist.HalfNormal(1.0)}, "key": KEY, "sampler": sampler}
    posterior = jf.sample_posterior(Votes(1.0), y, jf.filters.Laplace(), **settings)
    assert posterior.exact and posterior.tail_index is not None
    assert_reproduces(posterior.samples, exact)
    with pytest.raises(AssertionError):
        assert_reproduces(posterior.samples, rough)
    if sampler is None:
        assert_marginal_likelihood(posterior, exact)


def test_equal_priors_do_not_compile_again(caplog):
    def sample(scale):
        laws = priors() | {"sigma": dist.Gamma(4.0, scale)}
        return jf.sample_posterior(NoisyAR(), Y, key=KEY, priors=laws, fixed="noise", num_samples=100)

    first = sample(5.0)
    with jax.log_compiles():
        again, other = sample(5.0), sample(50.0)
    assert not [record for record in caplog.records if "XLA compilation" in record.getMessage()]
    np.testing.assert_array_equal(first.samples["sigma"], again.samples["sigma"])
    assert other.mean["sigma"] < first.mean["sigma"] / 2


@SLOW
@pytest.mark.parametrize("sampler", ["importance", "nuts", "metropolis"])
def test_float32(sampler):
    with jax.enable_x64(False):
        posterior = jf.sample_posterior(
            NoisyAR(), Y, key=KEY, priors=priors(), fixed="noise", sampler=sampler
        )
    assert_reproduces(posterior.samples, noisy_ar())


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
        model, y, key=KEY, priors={name: InverseWishart()}, fixed=fixed, num_samples=4000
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
            key=KEY,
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
        jf.sample_posterior(NoisyAR(), Y, key=KEY, priors=priors() | changes)


class Blind(NoisyAR):
    """It can only be simulated."""

    def transition(self, x, u):
        return dist.Simulated(lambda key: self.phi * x + self.sigma * jax.random.normal(key))


@SLOW
@pytest.mark.optimised
def test_particle_mcmc_chooses_its_particles():
    settings = {"key": KEY, "priors": priors(), "fixed": "noise"}
    easy = jf.sample_posterior(Blind(), Y, **settings)
    assert easy.sampler == "metropolis" and easy.exact
    assert easy.method.num_particles < jf.filters.Bootstrap().num_particles
    assert_reproduces(easy.samples, noisy_ar())
    with pytest.warns(jf.FitWarning, match="not converged"):
        hard = jf.sample_posterior(
            Blind(noise=0.015), Y, num_samples=10, num_warmup=100, num_chains=2, **settings
        )
    assert hard.method.num_particles > jf.filters.Bootstrap().num_particles
    assert hard.log_likelihood_error < 1.7


def test_a_sampler_that_cannot_serve_is_refused():
    settings = {"key": KEY, "priors": priors(), "fixed": "noise"}
    with pytest.raises(ValueError, match="needs a smooth likelihood"):
        jf.sample_posterior(NoisyAR(), Y, jf.filters.Bootstrap(), sampler="nuts", **settings)
    with pytest.raises(ValueError, match="sampler must be"):
        jf.sample_posterior(NoisyAR(), Y, sampler="gibbs", **settings)


@SLOW
@pytest.mark.optimised
def test_a_transition_that_reads_the_past_agrees_with_the_moving_grid():
    model, grid = jf.models.LeverageVolatility(0.9, 0.5, 1.0, -0.6), midpoints(-1, 1, 50)
    y = jf.simulate(model, 60, key=KEY).observations
    values = jf.likelihood_grid(model, y, jf.filters.Grid(512), grid={"rho": grid}).values
    exact = Quadrature({"rho": grid}, np.asarray(values) + stats.beta.logpdf(grid, 4, 4, -1, 2))
    posterior = jf.sample_posterior(model, y, key=KEY, fixed=["phi", "sigma", "beta"])
    assert_reproduces(posterior.samples, exact)
    assert_marginal_likelihood(posterior, exact)
