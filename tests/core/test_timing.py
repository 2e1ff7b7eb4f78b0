"""The gap reaches a model in every verb, and uneven times are flagged for a model that reads none."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import components
from tests.gaussian_process import Reverting, uneven
from tests.reference import NoisyAR, assert_mean_close, keys

MODEL, KEY, slow = Reverting(), jax.random.key(0), pytest.mark.slow
TIMES, Y = uneven(12)
DATES = pd.Timestamp("2021-03-20", tz="Europe/Paris") + pd.to_timedelta(np.round(TIMES * 86400e3), "ms")
SERIES, GAPS = pd.Series(Y, DATES), np.diff(TIMES, prepend=np.nan)
pytestmark = pytest.mark.filterwarnings("error::jaxfilter.FilterWarning")


def check(*args, **keywords):
    """Pass the arguments through a verb without running it."""
    jax.eval_shape(lambda: jf.log_likelihood(*args, **keywords))


@pytest.mark.parametrize(
    ("y", "inputs"),
    [
        (SERIES, None),
        (pd.Series(Y, TIMES), None),
        (pd.Series(Y, DATES - DATES[0]), None),
        (pd.Series(Y, DATES.map(pd.Timestamp.isoformat)), None),
        (Y, jf.Gaps(GAPS)),
        (Y, jf.Gaps(DATES.diff())),
        (Y + 1, pd.Series(1.0, DATES)),
    ],
    ids=["dates", "numbers", "durations", "text", "gaps", "given-durations", "dated-inputs"],
)
def test_every_way_to_give_the_times(y, inputs):
    np.testing.assert_allclose(jf.log_likelihood(MODEL, y, inputs=inputs), MODEL.exact(TIMES, Y), rtol=1e-7)


def test_every_way_to_give_future_times():
    past, exact = SERIES[:9], MODEL.ahead(TIMES, Y[:9])
    for future in (
        {"times": DATES[9:]},
        {"times": [str(x) for x in DATES[9:]]},
        {"future_inputs": jf.Gaps(GAPS[9:])},
    ):
        ahead = jf.forecast(MODEL, past, **future)
        np.testing.assert_allclose([ahead.mean, ahead.variance], exact, atol=1e-7)
        assert abs(ahead.index - DATES[9:]).max() < pd.Timedelta(milliseconds=1)


@slow
def test_a_calendar_goes_on_and_dated_inputs_and_outcomes_need_not_keep_it():
    days = pd.bdate_range("2024-01-01", periods=12)
    times, past = (days - days[0]).days.to_numpy(float), pd.Series(Y[:9], days[:9])
    np.testing.assert_allclose(jf.forecast(MODEL, past, horizon=3).variance, MODEL.ahead(times, Y[:9])[1])
    far = pd.Series(2.0, pd.to_datetime(["2024-01-13", "2024-06-01"]))
    ahead = jf.forecast(MODEL, past, inputs=0 * past, future_inputs=far)
    np.testing.assert_allclose(ahead.mean, 2 + MODEL.ahead(np.r_[times[:9], 12, 152], Y[:9])[0])
    assert np.isfinite(ahead.log_prob(far)).all()


def test_a_stream_keeps_its_time_through_a_file(tmp_path):
    stream = jf.online(MODEL)
    for row in range(9):
        stream = stream.update(SERIES.iloc[[row]]) if row % 2 else stream.update(Y[row], time=DATES[row])
        if row in (0, 5):
            jf.save(stream, tmp_path / "stream.json")
            stream = jf.load(tmp_path / "stream.json", classes=[Reverting])
    np.testing.assert_allclose(stream.log_likelihood, MODEL.exact(TIMES[:9], Y[:9]), rtol=1e-7)
    np.testing.assert_allclose(stream.forecast(times=DATES[9:]).mean, MODEL.ahead(TIMES, Y[:9])[0], atol=1e-7)
    with pytest.raises(ValueError, match="is repeated"):
        stream.update(0.0, time=DATES[8])
    with pytest.raises(ValueError, match="Give update a time="):
        stream.update(0.0)
    with pytest.raises(ValueError, match="The gaps so far were given"):
        stream.update(0.0, inputs=jf.Gaps(1.0)).update(0.0, time=DATES[11])


@slow
def test_a_stream_goes_on_from_data_and_under_scan():
    stream = (
        jf.online(MODEL, pd.Series(Y[:8], TIMES[:8]))
        .update(Y[8], time=TIMES[8])
        .update(Y[9], inputs=jf.Gaps(GAPS[9]))
    )
    step = lambda stream, row: (stream.update(row[0], inputs=jf.Gaps(row[1])), None)  # noqa: E731
    np.testing.assert_allclose(
        jax.lax.scan(step, stream, (Y[10:], GAPS[10:]))[0].log_likelihood, MODEL.exact(TIMES, Y)
    )


@slow
def test_backtests_panels_and_bands():
    found = jf.backtest(MODEL, SERIES, start=9, horizon=3, fit=False).to_frame()["mean"].to_numpy()
    np.testing.assert_allclose(found[[0, 3, 5]], MODEL.ahead(TIMES, Y[:9])[0], atol=1e-7)
    panel = [uneven(60), uneven(45, seed=1)]
    fits = jf.fit_panel(MODEL, [pd.Series(y, times) for times, y in panel]).fits
    for one, fit in zip(panel, fits.values(), strict=True):
        np.testing.assert_allclose(fit.log_likelihood, fit.model.exact(*one))
    (times, y), points = panel[0], np.linspace(-2, 2, 5)
    bands = jf.forecast_bands(
        MODEL, pd.Series(y, times), future_inputs=jf.Gaps([2.0]), block_sizes=45, num_blocks=2, points=points
    )
    mean, variance = bands.fit.model.ahead(np.r_[times, times[-1] + 2], y)
    np.testing.assert_allclose(
        bands.density, np.exp(-((points - mean) ** 2) / variance / 2) / np.sqrt(2 * np.pi * variance)
    )


@slow
def test_studies_and_learners(tmp_path):
    times, _ = uneven(200)
    gaps = jf.Gaps(np.diff(times, prepend=0))
    table = jf.study(MODEL, 200, key=KEY, inputs=gaps, num_replications=16, checkpoint=tmp_path / "study")
    noise = table.set_index("quantity").loc["noise"]
    assert abs(noise["bias"]) < 4 * noise["bias_error"]
    settings = {"priors": {"noise": jf.distributions.Uniform(0.3, 0.8)}, "fixed": ["timescale"]}
    exact = np.log(
        np.mean([np.exp(Reverting(noise=x).exact(TIMES, Y)) for x in np.linspace(0.3025, 0.7975, 100)])
    )
    found = [jf.learn(MODEL, SERIES, jf.learners.SMC2(256), key=key, **settings) for key in keys(8)]
    assert_mean_close([each.log_marginal_likelihood for each in found], exact)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check(MODEL, Y), "the rows have no times"),
        (lambda: check(MODEL, pd.Series(Y)), "the rows have no times"),
        (lambda: check(MODEL, SERIES.iloc[[0, 1, 1, 2]]), "is repeated"),
        (lambda: check(MODEL, pd.Series(Y[:3], [0.5, 2.5, 1.5])), "out of order"),
        (lambda: check(MODEL, pd.Series(Y[:3], pd.to_datetime(["2020", None, "2021"]))), "A row has no time"),
        (lambda: check(MODEL, Y, inputs=jf.Gaps(-GAPS)), "not negative, but is .* at index 1"),
        (lambda: check(MODEL, Y, inputs=jf.Gaps(GAPS[1:])), "one number for each of 12 times"),
        (lambda: jf.forecast(MODEL, SERIES), "keep no calendar"),
        (lambda: jf.forecast(MODEL, SERIES, times=["2020-01-01"]), "out of order"),
        (lambda: jf.forecast(MODEL, SERIES, times=[3.5]), "not of the same kind"),
        (lambda: jf.forecast(MODEL, SERIES, times=["2030-01-01"], horizon=2), "horizon is 2"),
        (lambda: jf.forecast(MODEL, Y, inputs=jf.Gaps(GAPS)), "give the next ones too"),
        (lambda: jf.forecast(NoisyAR(), Y, times=[13]), "reads no gap"),
        (lambda: jf.simulate(MODEL, 5, key=KEY), "say when to simulate"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_observation_that_needs_the_first_gap_is_warned():
    class Arrivals(Reverting):
        def observation(self, x, u):
            return jf.distributions.Normal(x * u.gap, 1.0)

    with pytest.warns(jf.FilterWarning, match="no date tells the gap before the first row"):
        check(Arrivals(), SERIES)
    check(Arrivals(), SERIES.where(SERIES.index > DATES[0]))


def test_absent_dates_are_flagged_unless_the_model_is_told_or_does_not_care():
    holed = pd.Series(Y, pd.date_range("2020-01", periods=13, freq="MS").delete(4))
    with pytest.warns(
        jf.FilterWarning, match="2020-06-01 follows 2020-04-01. But NoisyAR takes one step a row"
    ):
        check(NoisyAR(), holed)
    with pytest.warns(jf.FilterWarning, match="But Seasonal takes one step a row"):
        check(jf.models.Structural(components.Matern(3.0), components.Seasonal(2), components.Noise()), holed)
    with pytest.warns(jf.FilterWarning, match="The gaps are uneven"):
        check(NoisyAR(), Y, inputs=jf.Gaps(GAPS))
    check(NoisyAR(), holed.asfreq("MS"))
    check(NoisyAR(), SERIES, inputs={"state": 24 * np.nan_to_num(GAPS), "observation": 0 * Y})
    check(jf.models.Structural(components.Level(None), components.Noise()), holed)


@slow
def test_a_stream_flags_an_absent_date():
    months = pd.Series(Y, pd.date_range("2020-01", periods=12, freq="MS"))
    stream = jf.online(NoisyAR(), months[:8]).update(months[8:9])
    with pytest.warns(jf.FilterWarning, match="2020-11-01 follows 2020-09-01"):
        stream.update(months[10:11])
