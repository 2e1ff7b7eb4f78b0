"""Posterior modes and penalties in `fit`, and the map to unconstrained values for a loop of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from tests.inference.mle.nile import DAM, flow, regressors, with_regression
from tests.reference import NoisyAR

Y = NoisyAR().draw(60)
PRIORS = {"phi": dist.Normal(0.3, 0.1), "sigma": dist.LogNormal(0.0, 0.3)}


def log_prior(phi, sigma):
    return stats.norm.logpdf(phi, 0.3, 0.1) + stats.lognorm.logpdf(sigma, 0.3)


def mode(height, start):
    """The maximum of a function, and the standard errors from its curvature."""
    best = optimize.minimize(lambda x: -height(*x), start, method="Nelder-Mead", tol=1e-9).x
    steps = 1e-3 * np.eye(len(best))
    bends = [
        [sum(i * j * height(*(best + i * a + j * b)) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.array(bends) / 4e-6)))


def likelihood(phi, sigma, y=Y):
    return NoisyAR(phi, sigma).exact(y).log_likelihood


def test_priors_and_a_penalty_give_the_mode_in_natural_units():
    fit = jf.fit(NoisyAR(), Y, fixed=["noise"], priors=PRIORS, penalty=lambda m: 5 * m.sigma**2)
    best, errors = mode(lambda phi, s: likelihood(phi, s) + log_prior(phi, s) - 5 * s**2, [0.4, 0.7])
    np.testing.assert_allclose(fit.to_frame().iloc[:2, :2].T, [best, errors], rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(likelihood(*best), abs=1e-4)
    assert fit.penalty == pytest.approx(5 * best[1] ** 2 - log_prior(*best), abs=1e-4)
    assert fit.converged
    assert "Penalty" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jf.filters.Grid(), jf.filters.Continuous(), jf.filters.Bootstrap()], ids=repr
)
@pytest.mark.filterwarnings("ignore:Monte Carlo error")
def test_other_filters_find_the_same_mode(method):
    fit = jf.fit(NoisyAR(), Y, method, key=jax.random.key(0), fixed=["noise"], priors=PRIORS)
    best, errors = mode(lambda phi, sigma: likelihood(phi, sigma) + log_prior(phi, sigma), [0.4, 0.7])
    found = fit.to_frame().iloc[:2]
    # A simulated fit aims at a tenth of a standard error, and at 12% in the information.
    np.testing.assert_allclose((found["estimate"] - best) / errors, 0, atol=0.4)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.25)


@pytest.mark.slow
def test_in_a_panel_a_shared_prior_counts_once_and_an_own_one_for_each_series():
    panel = {"a": Y, "b": NoisyAR().draw(40, seed=3)}
    found = jf.fit(NoisyAR(), panel, fixed=["noise"], per_series=["sigma"], priors=PRIORS)

    def height(phi, a, b):
        own = likelihood(phi, a) + likelihood(phi, b, panel["b"]) + stats.lognorm.logpdf(b, 0.3)
        return own + log_prior(phi, a)

    first, second = (fit.params for fit in found.fits.values())
    np.testing.assert_allclose(
        [first["phi"], first["sigma"], second["sigma"]], mode(height, [0.4, 0.7, 0.7])[0], rtol=1e-4
    )


@pytest.mark.slow
def test_a_prior_on_a_coefficient_shrinks_it():
    model, held = with_regression(), ["level.scale", "noise.scale"]
    fit = jf.fit(model, flow(), inputs=regressors(), fixed=held, priors={DAM: dist.Normal(0.0, 50.0)})
    flat = jf.filter(model, flow(), inputs=regressors())
    mean, variance = flat.mean[-1, 1], flat.variance[-1, 1]
    assert fit.params[DAM] == pytest.approx(float(mean * 2500 / (2500 + variance)), rel=1e-5)


def test_bad_priors_and_penalties_are_refused():
    for arguments, error, cause in [
        ({"penalty": 1.0}, TypeError, "function of the model"),
        ({"penalty": lambda m: jnp.ones(2)}, ValueError, "one number"),
        ({"priors": {"rho": dist.Normal(0.0, 1.0)}}, ValueError, "Unknown parameter 'rho'"),
        ({"priors": [dist.Normal(0.0, 1.0)]}, TypeError, "map parameter names"),
        ({"priors": {"phi": dist.Uniform(0.0, 0.1)}}, ValueError, "no finite density"),
    ]:
        with pytest.raises(error, match=cause):
            jf.fit(NoisyAR(), Y, **arguments)


class Assorted(NoisyAR):
    scales: jax.Array = jf.param(jf.positive, default=(1.0, 2.0, 3.0))
    spread: jax.Array = jf.param(jf.covariance, default=((2.0, -1.0), (-1.0, 3.0)))
    moves: jax.Array = jf.param(jf.transition_matrix, default=((1.0, 0.0), (0.2, 0.8)))


def test_unconstrained_values_map_back_and_any_numbers_give_a_valid_model():
    model = Assorted()
    free = jf.unconstrain(model, fixed=["noise", "scales[1]"])
    assert list(free) == ["phi", "sigma", "scales[0]", "scales[2]", "spread", "moves"]
    assert free["scales[2]"] == pytest.approx(np.log(3))
    back = jax.jit(lambda values: jf.constrain(model, values))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), back(free).params, model.params)
    moved = back(jax.tree.map(lambda x: x - 3, free)).params
    assert model.replace(**moved).params["scales"][1] == 2
    for values, cause in [({"phi": np.ones(2)}, "shape"), ({"rho": 0.0}, "Unknown parameter")]:
        with pytest.raises(ValueError, match=cause):
            jf.constrain(model, values)


def test_the_gradient_passes_through_the_map():
    model = jf.models.Structural(c.Level(0.5), c.Noise(2.0))
    slopes = jax.grad(lambda free: jf.constrain(model, free).noise.scale ** 2)(jf.unconstrain(model))
    assert (slopes["level.scale"], slopes["noise.scale"]) == pytest.approx((0, 8))
