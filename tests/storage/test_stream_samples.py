"""Stored online states with flat priors and vector states. Never change or delete a sample: add new ones.

`python -m tests.storage.test_stream_samples` writes those that the present format lacks, and records in
`streams.json` what each of them answered.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import filters
from jaxfilter.storage.documents import VERSION
from tests.reference import two_gauges

SAMPLES = Path(__file__).parent / "samples"
TREND = jf.models.Structural(parts.Level(0.5), parts.Slope(0.2), parts.Seasonal(3, 0.3), parts.Noise(1.0))
LEVEL, GAUGES = jf.models.LocalLevel(0.9, 0.6), two_gauges(2)[0]
SERIES = np.array([np.nan, 4.1, 5.7, 3.2, 6.0, 7.4, 5.1, 8.3, 9.0, 6.9])
PAIRS = np.array([[0.3, -1.1], [np.nan, 0.4], [1.2, 0.1], [-0.4, 0.8], [0.5, np.nan]])


def streams():
    """Each sample's model, filter and whole series, and how much of that series it has seen."""
    found = {}
    for method in [
        filters.Kalman(),
        filters.MixtureKalman(8),
        filters.GaussianSum(2),
        filters.RobustKalman("west"),
    ]:
        for stage, seen in {"new": 0, "fresh": 1, "half": 3, "identified": 7}.items():
            found[f"flat-{stage}-{type(method).__name__}"] = (TREND, method, SERIES, seen)
    for method in [filters.Grid(64), filters.Mesh(), filters.Continuous(256)]:
        for stage, seen in {"fresh": 1, "identified": 3}.items():
            found[f"flat-{stage}-{type(method).__name__}"] = (LEVEL, method, SERIES, seen)
    exact = [filters.Kalman(), filters.UnscentedKalman(), filters.GaussianSum(2), filters.MixtureKalman(8)]
    sampled = [filters.Bootstrap(256), filters.Auxiliary(256), filters.Continuous(256), filters.EIS(64)]
    for method in [*exact, *sampled, filters.ErrorGrid()]:
        found[f"vector-{type(method).__name__}"] = (GAUGES, method, PAIRS, 3)
    return found


def each():
    quick = ("flat-fresh-Kalman", "flat-half-Kalman", "flat-identified-Kalman", "vector-Bootstrap")
    return [
        pytest.param(
            path, id=f"{path.parent.name}/{path.stem}", marks=() if path.stem in quick else pytest.mark.slow
        )
        for path in sorted(SAMPLES.glob("format-*/*.json"))
        if path.stem.startswith(("flat-", "vector-"))
    ]


def answers(stream):
    """What a stream says of the present. The mean of a flat direction means nothing."""
    if not stream.length:
        return {}
    variance = np.ravel(stream.variance)
    mean = np.where(np.isfinite(variance), np.ravel(stream.mean), 0.0)
    return {"log_likelihood": [float(stream.log_likelihood)], "mean": list(mean), "variance": list(variance)}


def test_the_present_format_has_every_sample():
    assert {path.stem for path in (SAMPLES / f"format-{VERSION}").iterdir()} >= set(streams())


@pytest.mark.parametrize("path", each())
def test_a_stored_stream_answers_as_it_did_and_goes_on_to_the_exact_result(path):
    model, method, y, seen = streams()[path.stem]
    stream, recorded = jf.load(path), json.loads(path.with_name("streams.json").read_text())[path.stem]
    assert (stream.length, type(stream.method)) == (seen, type(method))
    for name, values in answers(stream).items():
        np.testing.assert_allclose(values, np.array(recorded[name], float), rtol=1e-9, atol=1e-12)
    for row in y[seen:]:
        stream = stream.update(row)
    exact = jf.filter(model, y, filters.Kalman())
    # Draws get four deviations of a mean of 64 effective ones. A grid of errors is good to 1e-3.
    sampled = method.random and not isinstance(method, filters.MixtureKalman)
    tolerance = 0.5 if sampled else 1e-3 if isinstance(method, filters.ErrorGrid | filters.Mesh) else 1e-7
    assert np.all(np.abs(stream.mean - exact.mean[-1]) < tolerance * np.sqrt(exact.variance[-1]))
    assert abs(stream.log_likelihood - exact.log_likelihood) < tolerance * np.sqrt(len(y))


@pytest.mark.slow
def test_a_released_flat_state_opens_where_its_flat_part_is_now_carried_as_coefficients(monkeypatch):
    monkeypatch.setattr(jf.models.Structural, "_identified_firmly", False)
    jax.clear_caches()
    stream = jf.load(SAMPLES / "format-1" / "flat-half-Kalman.json")
    for row in SERIES[3:]:
        stream = stream.update(row)
    assert stream._progress.state.opened == 2
    monkeypatch.undo()
    jax.clear_caches()
    exact = jf.filter(TREND, SERIES)
    np.testing.assert_allclose(
        [stream.mean, stream.variance], [exact.mean[-1], exact.variance[-1]], rtol=1e-9
    )
    np.testing.assert_allclose(stream.log_likelihood, exact.log_likelihood, rtol=1e-9)


def write_missing():
    folder = SAMPLES / f"format-{VERSION}"
    record = folder / "streams.json"
    recorded = json.loads(record.read_text()) if record.exists() else {}
    for name, (model, method, y, seen) in streams().items():
        if not (folder / f"{name}.json").exists():
            stream = jf.online(model, method=method, key=jax.random.key(0))
            for row in y[:seen]:
                stream = stream.update(row)
            jf.save(stream, folder / f"{name}.json")
            recorded[name] = {
                key: [repr(float(x)) for x in values] for key, values in answers(stream).items()
            }
    record.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in recorded.items()) + "\n}\n"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_missing()
