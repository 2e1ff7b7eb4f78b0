import dataclasses
import io
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from scipy import stats

import jaxfilter as jf
from jaxfilter.beliefs.particles import Particles
from jaxfilter.learning.paths import summarise

matplotlib.use("agg")
MODEL = jf.models.LocalLevel(120.0, 40.0)
NAME = r"_cost in $ \x $"


@pytest.fixture(autouse=True)
def _settings_stay_and_figures_close():
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


@pytest.fixture(scope="module")
def y():
    series = jf.data.nile().rename(NAME).to_period("Y")
    return series.mask(series.index == series.index[0])


@pytest.fixture(scope="module")
def filtered(y):
    return jf.filter(MODEL, y)


def drawn(axes):
    """The text of the figure, which must render."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        np.ravel(axes)[0].figure.savefig(file, format="svg")
    return file.getvalue()


def band_at(collection, x):
    corners = np.concatenate([path.vertices for path in collection.get_paths()])
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_states_have_dates_bands_and_plain_text(filtered, y):
    ax = jf.plots.states(filtered, y, levels=(0.9, 0.5))
    last = dates.date2num(np.datetime64("1970-01-01"))
    for collection, level in zip(ax.collections, (0.5, 0.9), strict=True):
        expected = stats.norm.interval(level, filtered.mean[-1], filtered.variance[-1] ** 0.5)
        np.testing.assert_allclose(band_at(collection, last), expected)
    text = drawn(ax)
    assert NAME in text
    assert ">1900<" in text
    assert np.isfinite(ax.get_ylim()).all()


def test_given_axes_are_used_and_a_second_result_differs_in_colour(filtered):
    ax = Figure().add_subplot()
    assert jf.plots.states(filtered, ax=ax) is jf.plots.states(filtered, transform=np.negative, ax=ax) is ax
    first, second = ax.lines
    np.testing.assert_array_equal(first.get_ydata(), -second.get_ydata())
    assert first.get_color() != second.get_color()
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize("labelled", [True, False])
def test_a_fan_follows_the_end_of_the_series(y, labelled):
    series = y if labelled else y.to_numpy()
    result = jf.forecast(MODEL, series, horizon=2)
    ax = jf.plots.forecast(result, series[-5:], levels=0.8)
    past, median = (line.get_xydata() for line in ax.lines)
    assert median[0, 0] - past[-1, 0] == (365 if labelled else 1)
    expected = stats.norm.interval(0.8, result.mean[1], result.variance[1] ** 0.5)
    np.testing.assert_allclose(band_at(ax.collections[0], median[1, 0]), expected)
    assert (NAME in drawn(ax)) == labelled


def test_a_quadratic_profile_is_drawn_exactly():
    values = np.array([-3.0, -1.0, 2.0, 3.0])
    fields = {"models": (), "estimate": 0.0, "maximum": 5.0, "level": 0.95, "method": None}
    result = jf.Profile(
        parameter="a", grid=values, log_likelihoods=5 - values**2 / 2, interval=(-1.96, np.inf), **fields
    )
    ax = jf.plots.profile(result)
    x, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, -(x**2) / 2, atol=1e-12)
    np.testing.assert_allclose(ax.lines[2].get_xydata(), [[-1.96, -1.9207], [3, -1.9207]], atol=1e-4)


def test_a_surface_bounds_confidence_regions_and_maximises_over_the_rest(filtered):
    a, b, c = np.linspace(4, -4, 81), np.linspace(-8, 8, 61), np.array([0.0, 1.0])
    values = -(a[:, None, None] ** 2 + b[None, :, None] ** 2 / 4) / 2 - c[None, None]
    grid = jf.LikelihoodGrid(values, filtered.status, filtered.method, ("a", "b", "c"), (a, b, c))
    ax = jf.plots.surface(grid, parameters=["b", "a"])
    across, up = ax.collections[1].get_paths()[2].vertices.T
    np.testing.assert_allclose(across**2 / 4 + up**2, stats.chi2.ppf(0.95, 2), rtol=0.01)
    x, curve = jf.plots.surface(grid, parameters="a").lines[0].get_data()
    np.testing.assert_allclose(curve, -(x**2) / 2, atol=1e-12)


def test_residual_panels_show_the_innovations_of_a_gaussian_model(y):
    result = jf.diagnostics.residuals(MODEL, y)
    axes = jf.plots.residuals(result, lags=3)
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), result.innovations)
    centred = np.asarray(result.innovations[2:] - result.innovations[2:].mean())
    assert axes[2].containers[0][0].get_height() == pytest.approx(
        centred[1:] @ centred[:-1] / (centred @ centred)
    )
    assert len(jf.plots.calibration(result)) == 2


def test_calibration_shows_each_model_of_a_backtest_at_the_shortest_horizon():
    even = (np.arange(200) + 0.5) / 200
    rows = [("good", 1, even), ("good", 2, even * 0), ("wide", 1, 0.25 + even / 2)]
    frame = pd.concat(pd.DataFrame({"model": m, "horizon": h, "pit": pit}) for m, h, pit in rows)
    _, coverage = jf.plots.calibration(SimpleNamespace(table=None, to_frame=lambda: frame))
    (nominal, good), (_, wide) = (line.get_data() for line in coverage.lines[1:])
    np.testing.assert_allclose([good, wide], [nominal, np.minimum(2 * nominal, 1)], atol=0.011)


def test_ess_and_comparison_draw_their_numbers(filtered, y):
    sizes = np.linspace(10, 50, 100)
    np.testing.assert_array_equal(
        jf.plots.ess(dataclasses.replace(filtered, ess=sizes)).lines[0].get_ydata(), sizes
    )
    other = jf.filter(MODEL.replace(level_scale=5.0), y)
    ax = jf.plots.comparison({"first": filtered, NAME: other})
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(float(other.log_likelihood - filtered.log_likelihood))
    assert NAME in drawn(ax)


def test_learning_has_a_panel_for_each_element(filtered):
    points = np.linspace(-1, 1, 11)[None, :, None] + np.arange(6.0).reshape(3, 1, 2)
    path = jax.jit(jax.vmap(lambda x: summarise(Particles(np.full(11, -np.log(11)), x), False)))(points)
    model = jf.models.PoissonCounts(0.5, 1.0, 1.0, [7.0, 8.0])
    result = jf.Learning(
        path, {"coefficients": path}, np.zeros(3), np.ones(3), {}, model, filtered.status, None
    )
    axes = jf.plots.learning(result, truth=model)
    assert [ax.get_ylabel() for ax in axes] == ["coefficients[0]", "coefficients[1]"]
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), [1, 3, 5])
    assert axes[1].lines[1].get_ydata()[0] == 8 < axes[1].get_ylim()[1]


def test_a_study_has_a_line_for_each_method_or_boxes():
    keys = {"phi": [0.9, 0.9, 0.5, 0.5], "method": ["a", NAME] * 2, "quantity": "phi"}
    (ax,) = jf.plots.study(pd.DataFrame(keys | {"bias": [1.0, 2.0, 3.0, 4.0], "bias_error": 0.5}))
    line, _, (bars,) = ax.containers[1]
    assert (list(line.get_ydata()), list(bars.get_segments()[0][:, 1])) == ([4, 2], [3, 5])
    assert NAME in drawn(ax)
    raw = {"replication": 0, "truth": 1.0, "estimate": [2.0, 3.0, 4.0, 99.0], "failed": [False] * 3 + [True]}
    (ax,) = jf.plots.study(pd.DataFrame(keys | raw))
    assert tuple(ax.dataLim.intervaly) == (0, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: jf.plots.states(MODEL), "jf.filter or jf.smooth"),
        (lambda r: jf.plots.states(r, component=1), "from 0 to 0"),
        (lambda r: jf.plots.states(r, [1.0]), "1 rows"),
        (lambda r: jf.plots.states(r, levels=95), "between 0 and 1"),
        (lambda r: jf.plots.states(r, ax="left"), "Matplotlib axes"),
        (lambda r: jf.plots.ess(r), "no particles"),
        (lambda r: jf.plots.calibration(np.arange(9.0)), "between 0 and 1"),
        (lambda r: jf.plots.study(r), "jf.study"),
    ],
)
def test_a_mistake_is_named_before_a_figure_opens(filtered, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(filtered)
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize(
    "index",
    [["2020-01-01", "2020-01-02", "2020-01-03"], ["a", "b", "c"], pd.to_timedelta([1, 2, 3], "h")],
    ids=["text dates", "words", "durations"],
)
def test_a_fan_begins_one_step_after_the_data(index):
    y = pd.Series([1.0, 3.0, 2.0], index)
    ax = jf.plots.forecast(jf.forecast(jf.models.LocalLevel(1.0, 0.5), y, horizon=2), y)
    steps = np.diff(np.concatenate([line.get_xdata(orig=False) for line in ax.lines]))
    np.testing.assert_array_equal(steps, np.ones(4))
