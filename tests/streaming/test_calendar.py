import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf

INDEXES = {
    "month ends": pd.date_range("2020-01-31", periods=50, freq="ME", name="month"),
    "mid-months": pd.date_range("2020-01-15", periods=50, freq=pd.DateOffset(months=1)),
    "weekdays": pd.DatetimeIndex(list(pd.bdate_range("2024-01-01", periods=50))),
    "days across a change of clocks": pd.date_range("2024-02-14", periods=50, tz="Europe/Paris"),
    "hours at an offset": pd.date_range("2024-02-14 00:00+05:30", periods=50, freq="h"),
    "fiscal quarters": pd.period_range("1990Q1", periods=50, freq="Q-MAR"),
    "years": pd.Index(range(1900, 2000, 2), name="year"),
}


def after_three_updates(index, path):
    stream = jf.online(jf.models.LocalLevel(1.0, 0.5), pd.Series(np.arange(44.0), index[:44]))
    jf.save(stream.update(1.0), path)
    return jf.load(path).update(None).update(2.0).forecast(3).index


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_forecasts_continue_the_dates_through_updates_and_a_save(index, tmp_path):
    found = after_three_updates(index, tmp_path / "state.json")
    assert (list(found), found.name) == (list(index[47:]), index.name)


def test_labels_with_no_rhythm_give_way_to_positions(tmp_path):
    assert list(after_three_updates([f"row {i}" for i in range(44)], tmp_path / "state.json")) == [47, 48, 49]
