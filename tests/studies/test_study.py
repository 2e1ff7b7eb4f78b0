import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.batching import mapped as batching
from tests.reference import NoisyAR
from tests.studies.setting import GRID, LENGTH, MODEL, small_study


@pytest.fixture(scope="module")
def raw():
    return small_study()


@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
def test_each_replication_is_the_fit_of_its_own_series(raw):
    for (scale, number), rows in raw[raw["replication"] < 3].groupby(["level_scale", "replication"]):
        truth = MODEL.replace(level_scale=scale)
        y = jf.simulate(truth, LENGTH, key=jax.random.fold_in(jax.random.key(1), number)).observations
        fit, rows = jf.fit(truth, y), rows.set_index("quantity")
        table = fit.to_frame()
        np.testing.assert_allclose(rows.loc[table.index, ["estimate", "std_error"]], table.iloc[:, :2], 1e-6)
        inside = (table["lower"] < [1.0, scale]) & (table["upper"] > [1.0, scale])
        assert list(rows.loc[table.index, "covered"]) == list(inside)
        assert rows.loc["log_likelihood", "estimate"] == pytest.approx(fit.log_likelihood)


def test_the_summary_is_that_of_the_replications(raw):
    row = small_study(raw=False).set_index(["level_scale", "quantity"]).loc[1.0, "level_scale"]
    own = raw[(raw["level_scale"] == 1.0) & (raw["quantity"] == "level_scale")]
    errors = own["estimate"].to_numpy() - 1.0
    rmse = np.sqrt(np.mean(errors**2))
    expected = [
        errors.mean(),
        stats.sem(errors),
        rmse,
        stats.sem(errors**2) / (2 * rmse),
        own["covered"].mean(),
    ]
    np.testing.assert_allclose(list(row[["bias", "bias_error", "rmse", "rmse_error", "coverage"]]), expected)
    assert (row["method"], row["replications"], row["failures"]) == ("Kalman()", 16, 0)


def test_a_small_memory_changes_the_calls_and_not_the_table(raw, monkeypatch):
    needs, original = [], batching.Mapped.__call__

    def watched(self, *arguments):
        needs.append((self.call_size, batching.bytes_needed(self._compiled)))
        return original(self, *arguments)

    monkeypatch.setattr(batching.Mapped, "__call__", watched)
    small_study()
    widest, most = max(needs, key=lambda call: call[1])
    needs.clear()
    pd.testing.assert_frame_equal(small_study(memory=most - 1), raw, rtol=1e-6)
    assert min(size for size, _ in needs) < widest and max(need for _, need in needs) < most
    with pytest.raises(ValueError, match="One run needs"):
        small_study(memory=100, length=2)


def test_state_errors_match_the_filters_own_variance():
    model = NoisyAR()
    table = jf.study(model, 30, key=jax.random.key(0), fit=False, num_replications=400, level=0.8)
    row, variance = table.set_index("quantity").loc["state"], model.exact(np.zeros(30)).variance
    # 4.5 standard errors are exceeded once in 100,000 runs.
    assert abs(row["bias"]) < 4.5 * row["bias_error"]
    assert abs(row["rmse"] - np.sqrt(variance.mean())) < 4.5 * row["rmse_error"]
    assert abs(row["coverage"] - 0.8) < 4.5 * row["coverage_error"]


def test_cells_and_estimators_share_random_numbers():
    def first(trial):
        return {
            "error": (trial.observations - trial.states)[0] / trial.truth.noise_scale,
            **trial.model.params,
        }

    doubled = jf.Estimator(model=lambda truth: truth.replace(level_scale=2 * truth.level_scale))
    grid = [{"noise_scale": 2.0}, {"level_scale": 3.0}]
    table = small_study(method={"a": None, "b": doubled}, grid=grid, fit=False, statistic=first)
    errors = table[table["quantity"] == "error"]["estimate"].to_numpy().reshape(4, 16)
    np.testing.assert_allclose(errors, errors[[0, 0, 0, 0]])
    assert len(np.unique(errors[0])) == 16
    levels = table[table["quantity"] == "level_scale"].drop_duplicates(["level_scale", "method"])
    assert levels[["truth", "estimate"]].values.tolist() == [[0.5, 0.5], [0.5, 1], [3, 3], [3, 6]]


def test_a_statistic_sees_the_fit_and_need_not_be_jax_code(raw):
    def on_host(trial):
        if float(trial.observations[0]) > 0:
            raise ValueError("too high")
        return {"twice": 2 * float(trial.model.level_scale)}

    table = small_study(statistic=on_host)
    twice, plain = table[table["quantity"] == "twice"], raw[raw["quantity"] == "level_scale"]
    good = ~twice["failed"].to_numpy()
    assert 0 < good.sum() < len(good)
    np.testing.assert_allclose(twice["estimate"][good], 2 * plain["estimate"][good])
    assert set(twice["failure"][~good]) == {"The statistic raised ValueError: too high"}


class Fragile(jf.models.LocalLevel):
    """Its series overflow when the noise is large."""

    def observation(self, x, u):
        return jf.distributions.Normal(x, self.noise_scale * jnp.where(self.noise_scale > 50, jnp.inf, 1))


def test_failures_are_recorded_and_spoil_nothing_else(raw):
    with pytest.warns(jf.FitWarning, match="Every replication.*not finite"):
        table = small_study(model=Fragile(1.0, 0.5), grid={"noise_scale": [100.0, 1.0]}, raw=False)
    assert list(table["failures"]) == [16] * 3 + [0] * 3 and table["mean"][:3].isna().all()
    means = raw[raw["level_scale"] == 0.5].groupby("quantity", sort=False)["estimate"].mean()
    np.testing.assert_allclose(table["mean"][3:], means, 1e-6)
    with pytest.warns(jf.FitWarning, match="did not converge"):
        assert small_study(max_steps=1, fixed=[])["failed"].mean() > 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": None}, "needs a key"),
        ({"grid": {"level": [1.0]}}, "Unknown parameter"),
        ({"grid": {"level_scale": [-1.0]}}, "must be finite and"),
        ({"num_replications": 10**7}, "the limit is 10,000,000"),
        ({"grid": dict.fromkeys(MODEL.params, np.ones(10**4))}, "the limit is 100,000"),
        ({"method": [None, None]}, "Name them"),
        ({"method": "Kalman"}, "must be a filter"),
        ({"devices": 99}, "jax_num_cpu_devices"),
        ({"memory": "1 GB"}, "number of bytes"),
        ({"statistic": lambda trial: trial.model.params}, "Rename it"),
        ({"statistic": lambda trial: None}, "must return"),
        ({"method": jf.Estimator(model=lambda truth: GRID)}, "must be, or give"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small_study(**changes)


def test_on_a_given_series_only_the_filters_random_numbers_vary():
    model, method, key = NoisyAR(), jf.filters.Bootstrap(64), jax.random.key(0)
    y = np.where(np.arange(10) == 3, np.nan, model.draw(10))
    table = jf.study(model, method=method, y=y, key=key, fit=False, num_replications=3, raw=True)
    expected = [jf.log_likelihood(model, y, method, key=jax.random.fold_in(key, r)) for r in range(3)]
    np.testing.assert_allclose(table["estimate"], expected)
    assert table["truth"].isna().all() and not table["failed"].any()


def test_progress_counts_every_run(capsys):
    small_study(progress=True)
    assert "32/32" in capsys.readouterr().err
    jf.likelihood_grid(MODEL, [1.0, 2.0], grid={"noise_scale": np.arange(1, 8)}, progress=True)
    assert "7/7" in capsys.readouterr().err
