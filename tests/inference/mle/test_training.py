"""Fits of networks, of single elements and of panels, on linear Gaussian models with known maxima."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.mle.panel import minibatches

pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
RNG = np.random.default_rng(0)
U = RNG.normal(size=(40, 2))
Y = U @ [1.0, -2.0] + RNG.normal(size=40)
PANEL = {
    f"s{i}": 3 + (0.5 + i % 2) * RNG.normal(size=length) for i, length in enumerate([30, 38, 25, 33, 36, 21])
}


class Regression(jf.Model):
    """Independent observations, so that least squares is the maximum."""

    slopes: jax.Array = jf.param()

    def initial(self):
        return dist.Normal(0.0, 0.6)

    def transition(self, x, u):
        return dist.Normal(0.0, 0.6)

    def observation(self, x, u):
        return dist.Normal(x + self.signal(u), 0.8)

    def signal(self, u):
        return u @ self.slopes


class Deep(Regression):
    slopes: eqx.nn.MLP = jf.param()

    def signal(self, u):
        return self.slopes(u)


class Undeclared(Regression):
    net: eqx.nn.MLP

    def signal(self, u):
        return u @ self.slopes + self.net(u)


class Mean(jf.Model):
    mean: float = jf.param(default=2.0)
    noise: float = jf.param(jf.positive, default=1.0)

    def initial(self):
        return dist.Normal(0.0, 0.6 * self.noise)

    def transition(self, x, u):
        return self.initial()

    def observation(self, x, u):
        return dist.Normal(x + self.mean, 0.8 * self.noise)


def network():
    return eqx.nn.MLP(2, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))


def test_a_network_is_trained_without_a_hessian_and_saved(tmp_path):
    with pytest.warns(jf.FitWarning, match="33 parameters were trained without the Hessian"):
        fit = jf.fit(Deep(network()), Y, inputs=U, max_steps=200)
    residuals = Y - jax.vmap(fit.model.slopes)(U)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(residuals).sum())
    assert np.sum(residuals**2) < np.linalg.lstsq(U, Y)[1][0]
    assert fit.num_evaluations < 210 and np.isnan(fit.std_errors["slopes.layers.0.bias"]).all()
    assert "33 values" in fit.summary() and "layers" not in fit.summary()
    jf.save(fit, tmp_path / "fit.json")
    loaded = jf.load(tmp_path / "fit.json", classes=Deep)
    assert loaded.summary() == fit.summary() and eqx.tree_equal(loaded.model, fit.model)


def test_the_optimiser_sees_arrays_by_name_and_a_short_run_has_not_converged():
    frozen = optax.masked(optax.set_to_zero(), lambda tree: {name: "bias" in name for name in tree})
    fit = jf.fit(Deep(network()), Y, inputs=U, optimizer=optax.chain(optax.adam(0.02), frozen), max_steps=30)
    moved = {name: np.abs(fit.params[name] - old).max() for name, old in Deep(network()).params.items()}
    assert all((change < 1e-12) == ("bias" in name) for name, change in moved.items())
    assert not fit.converged and "did not converge" in fit.notes[0]


def test_a_module_that_is_not_declared_is_held_with_a_note():
    fit = jf.fit(Undeclared(np.zeros(2), network()), Y, inputs=U)
    assert eqx.tree_equal(fit.model.net, network())
    assert fit.notes == (
        "The weights of net were held fixed. To train them, declare the field with jf.param().",
    )


def test_one_element_is_fixed_and_the_other_profiled():
    fit = jf.fit(Regression(np.zeros(2)), Y, inputs=U, fixed={"slopes[0]": 0.5})
    slope, error = (Y - 0.5 * U[:, 0]) @ U[:, 1] / (U[:, 1] @ U[:, 1]), (U[:, 1] @ U[:, 1]) ** -0.5
    np.testing.assert_allclose(
        [fit.params["slopes"], fit.std_errors["slopes"]], [[0.5, slope], [0, error]], 1e-4
    )
    assert (fit.fixed, fit.labels) == (("slopes[0]",), ("slopes[1]",))
    found = jf.profile(fit.model, Y, inputs=U, parameter="slopes", fixed="slopes[0]")
    np.testing.assert_allclose(found.interval, slope + 1.96 * error * np.array([-1, 1]), atol=0.02 * error)


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["sample_posterior", "learn"])
def test_an_element_has_a_prior_of_its_own(verb):
    priors = {"slopes": dist.Normal(0.0, 3.0), "slopes[1]": dist.Normal(0.0, 0.1)}
    found = getattr(jf, verb)(Regression(np.zeros(2)), Y, inputs=U, priors=priors, key=jax.random.key(0))
    covariance = np.linalg.inv(U.T @ U + np.diag([1 / 9, 100]))
    means = np.array([np.mean(found.samples[f"slopes[{i}]"]) for i in range(2)])
    # Four standard errors of a mean of 100 effective draws.
    assert np.all(np.abs(means - covariance @ U.T @ Y) < 0.4 * np.sqrt(np.diag(covariance)))


def test_a_panel_shares_its_parameters():
    fit, values = jf.fit(Mean(), list(PANEL.values())), np.concatenate(list(PANEL.values()))
    assert fit.params == pytest.approx({"mean": values.mean(), "noise": values.std()}, rel=1e-4)
    assert fit.std_errors["mean"] == pytest.approx(values.std() / len(values) ** 0.5, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(values, values.mean(), values.std()).sum())
    assert fit.num_observations == len(values)


def test_minibatches_reach_the_maximum_with_a_parameter_for_each_series(monkeypatch):
    def profiled(mean):
        return -sum(
            stats.norm.logpdf(y, mean, np.sqrt(np.mean((y - mean) ** 2))).sum() for y in PANEL.values()
        )

    widths, stack = set(), minibatches.Batch
    monkeypatch.setattr(minibatches, "Batch", lambda *parts: widths.add(len(parts[0].y)) or stack(*parts))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))
    fit = jf.fit(Mean(), PANEL, per_series="noise", batch_size=2, optimizer=optimizer, max_steps=300)
    best = optimize.minimize_scalar(profiled, (2, 4))
    # Half a log point is one standard error, in a single direction.
    assert -best.fun - 0.5 < fit.log_likelihood <= -best.fun + 1e-9
    assert (widths, fit.shared, fit.num_parameters, fit.converged) == ({2}, ("mean",), 7, True)
    for name, y in PANEL.items():
        own = fit.fits[name]
        assert own.log_likelihood == pytest.approx(stats.norm.logpdf(y, *own.params.values()).sum())
    assert "s5: noise" in fit.summary()


@pytest.mark.parametrize(
    ("panel", "settings", "message"),
    [
        (PANEL | {"bad": [np.inf]}, {}, "Series 'bad': y is infinite"),
        (PANEL, {"batch_size": 0}, "batch_size"),
        (PANEL, {"per_series": "nose"}, "Did you mean 'noise'"),
        (PANEL, {"starts": 3}, "leave out starts"),
    ],
)
def test_a_bad_panel_is_refused(panel, settings, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(Mean(), panel, **settings)


PLATEAU = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())


@pytest.mark.parametrize(
    "optimizer",
    [optax.contrib.schedule_free_sgd(0.1), optax.MultiSteps(PLATEAU, 2), optax.lbfgs()],
    ids=["keeps its start", "wrapped", "searches lines"],
)
@pytest.mark.parametrize(
    "method", [None, pytest.param(jf.filters.Bootstrap(256), marks=pytest.mark.slow)], ids=repr
)
def test_an_optimiser_gets_its_start_and_its_arguments(optimizer, method):
    y = 50 + Y - U @ [1.0, -2.0]
    fit = jf.fit(
        Mean(49.8), y, method, key=jax.random.key(0), fixed="noise", optimizer=optimizer, max_steps=100
    )
    assert abs(fit.params["mean"] - y.mean()) < 0.5 / len(y) ** 0.5
