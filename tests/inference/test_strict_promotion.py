"""What runs outside of compiled programs takes strict dtype promotion too."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import distributions as dist

KEY = jax.random.key(0)
WALK = np.random.default_rng(0).normal(size=(2, 40))
Y = pd.Series(WALK[0].cumsum() + WALK[1], pd.date_range("2020-01", periods=40, freq="MS"))
Y.iloc[5] = np.nan
PRIORS = {"priors": {"level_scale": dist.HalfNormal(1.0)}, "fixed": "noise_scale", "key": KEY}


def level():
    return jf.models.LocalLevel(1, 1)


def states():
    found = jf.smooth(level(), Y, key=KEY, num_paths=2)
    return found.to_frame(), found.quantile(0.5), jf.filter(level(), Y).to_frame()


def forecasts():
    ahead = jf.forecast(level(), Y, horizon=2)
    asked = ahead.scores([1, 2]), ahead.cdf([1, 2]), ahead.sample(2, key=KEY), ahead.highest_density()
    return ahead.to_frame(), ahead.exp().mean, asked


def streams():
    stream = jf.online(level(), Y).update(1).update(None)
    return stream.mean, stream.quantile(0.5), stream.forecast(2).mean


def structural():
    given = (parts.Level(), parts.Seasonal(4), parts.ARIMA(1, 0, 1), parts.Regression(1), parts.Noise())
    model = jf.models.Structural.from_data(Y, *given, inputs=(inputs := np.arange(40)))
    return model.series(jf.smooth(model, Y, inputs=inputs), inputs=inputs)["level"].mean


def regimes():
    model = jf.models.MarkovRegression.from_data(Y)
    chain, found = model.transition_matrix, jf.filter(model, Y)
    return found.probabilities(), jf.expected_durations(chain), jf.stationary_probabilities(chain)


def distributions():
    laws = [
        *(dist.SkewedT(5, 1.2), dist.AsymmetricLaplace(0.3), dist.WrappedCauchy(1, 1), dist.Stable(1.5, 0)),
        *(dist.Shifted(dist.Gamma(2, 1), 0, 2), dist.SqrtInverseGamma(2, 1), dist.SizeBiasedNormal(1)),
    ]
    slope = jax.grad(lambda alpha: dist.Stable(alpha, 0).log_prob(1.0))(1.5)
    return (
        slope,
        laws[3].quantile(0.3),
        [(law.log_prob(jnp.ones(2)), law.sample(2, KEY), law.mean()) for law in laws],
    )


def calibration():
    pit, checks = np.random.default_rng(0).uniform(size=60), jf.diagnostics
    own = (checks.berkowitz_test, checks.jarque_bera_test, checks.pearson_test, checks.tail_coverage_test)
    found = [test(pit) for test in own] + [checks.score_difference_test(pit, pit[::-1])]
    return [each.p_value for each in jax.tree.leaves(found, is_leaf=lambda x: hasattr(x, "p_value"))]


CALLS = {
    "tests": calibration,
    "fit": lambda: jf.fit(jf.models.LocalLevel, Y, starts=2, key=KEY).to_frame(),
    "states": states,
    "forecasts": forecasts,
    "streams": streams,
    "structural": structural,
    "regimes": regimes,
    "distributions": distributions,
    "errors": lambda: (jf.errors.UnknownMasses().distribution().mean(), jf.errors.UnknownMixture().params),
    "simulate": lambda: jf.simulate(level().replace(noise_scale=2), 5, key=KEY).observations,
    "residuals": lambda: jf.diagnostics.residuals(level(), Y).summary(),
    "backtest": lambda: jf.backtest(level(), Y, start=30, horizon=2).summary(),
    "profile": lambda: jf.profile(level(), Y, parameter="level_scale").to_frame(),
    "learn": lambda: jf.learn(level(), Y, jf.learners.SMC2(64), **PRIORS).to_frame(),
    "posterior": lambda: jf.sample_posterior(level(), Y, num_samples=50, num_warmup=50, **PRIORS).to_frame(),
    "study": lambda: jf.study(level(), length=20, num_replications=2, key=KEY),
    "panel": lambda: jf.fit_panel(level(), [Y.to_numpy(), WALK[0].cumsum()]).to_frame(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning", "ignore::jaxfilter.FilterWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_same_under_strict_promotion(name):
    with jax.numpy_dtype_promotion("strict"):
        found = CALLS[name]()
    for own, usual in zip(*map(jax.tree.leaves, (found, CALLS[name]())), strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame([np.ravel(own)]), pd.DataFrame([np.ravel(usual)]))
