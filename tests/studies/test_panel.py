import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import jaxfilter as jf
from tests.reference import NoisyAR

MODEL = NoisyAR(0.8, 1.0, 0.7)
PANEL = {name: MODEL.draw(length, seed=length) for name, length in {"a": 70, "b": 50, "c": 60}.items()}


def exact_maximum(function, start):
    best = optimize.minimize(lambda x: -function(x), start, method="SLSQP", tol=1e-12).x
    return best, np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, function))))


def log_likelihood(y, phi, sigma):
    return NoisyAR(np.clip(phi, -0.999, 0.999), abs(sigma), 0.7).exact(y).log_likelihood


def test_separate_fits_are_those_of_each_series_and_a_bad_one_spoils_nothing():
    with pytest.warns(jf.FitWarning, match="Series d: Not fitted. Every value of y is missing"):
        panel = jf.fit_panel(MODEL, {**PANEL, "d": [np.nan]}, fixed="noise")
    best, errors = exact_maximum(lambda x: log_likelihood(PANEL["b"], *x), [0.8, 1.0])
    table = panel.to_frame().loc["b"].iloc[:2]
    np.testing.assert_allclose(table[["estimate", "std_error"]].to_numpy().T, [best, errors], rtol=1e-3)
    assert (list(panel.fits), list(panel.failures)) == (["a", "b", "c"], ["d"])
    assert (panel.num_observations, panel.num_parameters, panel.converged) == (180, 6, False)
    columns = pd.DataFrame({name: pd.Series(y) for name, y in PANEL.items()})
    assert jf.fit_panel(MODEL, columns, fixed="noise").log_likelihood == pytest.approx(panel.log_likelihood)


def test_shared_parameters_maximise_the_joint_likelihood():
    def joint(x):
        return sum(log_likelihood(y, x[0], sigma) for y, sigma in zip(PANEL.values(), x[1:], strict=True))

    panel = jf.fit_panel(MODEL, list(PANEL.values()), fixed="noise", shared="phi")
    best, errors = exact_maximum(joint, [0.8, 1.0, 1.0, 1.0])
    for number, fit in panel.fits.items():
        found = fit.to_frame().iloc[:2, :2].to_numpy().T
        np.testing.assert_allclose(found, np.array([best, errors])[:, [0, number + 1]], rtol=1e-3)
    assert panel.log_likelihood == pytest.approx(joint(best), abs=1e-6)
    assert panel.converged and panel.num_parameters == 4
    assert panel.summary().count("phi") == 1


@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
def test_a_random_filter_with_inputs_comes_close_to_the_exact_one():
    inputs = {
        name: {"state": np.zeros(len(y)), "observation": np.full(len(y), 5.0)} for name, y in PANEL.items()
    }
    shifted, method = {name: y + 5 for name, y in PANEL.items()}, jf.filters.Continuous(128)
    exact = jf.fit_panel(MODEL, PANEL, fixed="noise", shared=True).fits["a"]
    fit = jf.fit_panel(
        MODEL, shifted, method, key=jax.random.key(0), inputs=inputs, fixed="noise", shared=True
    )
    for name in ("phi", "sigma"):
        # The Monte Carlo error is estimated from 8 keys, and the filter's bias is of its order.
        assert (
            abs(fit.fits["a"].params[name] - exact.params[name]) < 8 * fit.fits["a"].monte_carlo_errors[name]
        )
        assert fit.fits["a"].monte_carlo_errors[name] < exact.std_errors[name] / 2


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (PANEL["a"], {}, "a list or a mapping of series"),
        (PANEL, {"shared": ["rho"]}, "Unknown parameter 'rho' in shared"),
        (PANEL, {"inputs": [None]}, "an entry for each"),
        ([np.ones(3), np.ones((3, 2))], {}, "differ in shape"),
        ([[np.inf]], {}, "No series could be fitted"),
        (np.ones((2, 300)), {"shared": "phi"}, "the limit is 500"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.fit_panel(MODEL, y, **options)
