"""A stored online state that no stream could have reached is refused when it loads."""

import json

import pandas as pd
import pytest

import jaxfilter as jf

MODEL, RATES = jf.models.LocalLevel(1.0, 0.5), [1.5, 2.5, 2.0]


def saved(stream, folder):
    jf.save(stream, path := folder / "stream.json")
    return path.read_text()


@pytest.fixture(scope="module")
def dated(tmp_path_factory):
    y = pd.Series(RATES, pd.date_range("2024-01-01", periods=3), name="rate")
    return saved(jf.online(MODEL, y), tmp_path_factory.mktemp("streams"))


def load_changed(text, change, folder):
    document = json.loads(text)
    change(document["content"]["fields"])
    (path := folder / "changed.json").write_text(json.dumps(document))
    return jf.load(path)


def in_array(name, **parts):
    return lambda fields: fields["arrays"]["dict"][name].update(parts)


def in_calendar(**parts):
    return lambda fields: fields["calendar"]["dict"].update(parts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: fields.update(arrays=None), "arrays are missing"),
        (lambda fields: (fields.update(arrays=None), fields.pop("started")), "arrays are missing"),
        (lambda fields: fields.update(arrays={"dict": {}}), "is missing"),
        (lambda fields: fields.update(arrays=3), "listed by name"),
        (lambda fields: fields["arrays"]["dict"].update(length="3"), "not an array"),
        (lambda fields: fields.update(lag=-1), "lag must"),
        (in_array("length", array="float64", values=[3.5]), "not an array of int32"),
        (in_array("length", values=[-4]), "length -4"),
        (in_array("length", values=[2]), "less than the calendar"),
        (in_array("status.code", values=[999]), "999"),
        (in_array("status.warning_time", values=[7]), "index 7"),
        (in_array("log_likelihood", values=["nan"]), "has not failed"),
        (in_array("state.loc", values=["nan"]), "no distribution"),
        (in_array("state.covariance", values=[-1.0]), "no distribution"),
        (in_calendar(times=["soon", "later", "never"]), "calendar"),
        (in_calendar(times=["2024-01-03", "2024-01-02", "2024-01-01"], frequency=None), "calendar"),
        (in_calendar(kind="moons"), "calendar"),
        (in_calendar(frequency="ME"), "calendar"),
        (in_calendar(zone="Nowhere/Land"), "calendar"),
        (in_calendar(length="3"), "calendar"),
        (in_calendar(columns=["a", "b"]), "2 columns"),
    ],
)
def test_damage_is_refused(dated, change, message, tmp_path):
    with pytest.raises(ValueError, match=f"Cannot load .*damaged.*{message}"):
        load_changed(dated, change, tmp_path)


def test_only_a_stream_that_has_seen_nothing_may_have_no_arrays(dated, tmp_path):
    assert load_changed(dated, lambda fields: None, tmp_path).length == 3
    assert load_changed(saved(jf.online(MODEL), tmp_path), lambda fields: None, tmp_path).length == 0
    with pytest.raises(ValueError, match="arrays are missing"):
        load_changed(saved(jf.online(MODEL, RATES), tmp_path), lambda f: f.update(arrays=None), tmp_path)
