import errno
import json
import os
import shutil
from pathlib import Path

import jax
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.studies import checkpoint, records, replications
from tests.studies import own_model, troubled
from tests.studies.setting import MODEL, prefer, small_study

SAMPLE = Path(__file__).parent / "checkpoint-v1"


@pytest.fixture(autouse=True)
def blocks_run(monkeypatch):
    """Blocks of 8 replications, and the sizes of those that were added. Compiled code is kept."""
    sizes, ready, add = [], replications.Runner.compile, checkpoint.Checkpoint.add
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(
        replications.Runner, "compile", lambda self, count, budget: ready(self, 32, budget) and 8
    )
    monkeypatch.setattr(
        checkpoint.Checkpoint,
        "add",
        lambda self, content: add(self, content) or sizes.append(len(records.decode(content)[0].cell)),
    )
    return sizes


@pytest.fixture(scope="module")
def whole():
    return small_study()


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "checkpoint")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_as_stored(found, fresh):
    """Stored errors came from differences 0.01 standard errors wide, so are right to the square of that."""
    pd.testing.assert_frame_equal(found.drop(columns="std_error"), fresh.drop(columns="std_error"), rtol=1e-5)
    pd.testing.assert_series_equal(found["std_error"], fresh["std_error"], rtol=0.01**2)


def test_the_released_format_opens_whole(folder, whole, blocks_run):
    assert_as_stored(small_study(checkpoint=folder), whole)
    assert not blocks_run


@pytest.mark.parametrize("writes", [0, 1, 3])
def test_a_full_disk_keeps_finished_work_and_the_study_resumes(
    tmp_path, whole, blocks_run, monkeypatch, writes
):
    room = iter([True] * writes)

    def fsync(descriptor):
        if not next(room, False):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"disk is full.*resumes"):
            small_study(checkpoint=tmp_path)
    blocks_run.clear()
    pd.testing.assert_frame_equal(small_study(checkpoint=tmp_path), whole, rtol=1e-9)
    assert sum(blocks_run) == 32 - 8 * max(writes - 1, 0)


def test_the_number_of_replications_may_change(folder, whole, blocks_run):
    fewer = small_study(checkpoint=folder, num_replications=5)
    assert_as_stored(fewer, whole[whole["replication"] < 5].reset_index(drop=True))
    assert len(small_study(checkpoint=folder, num_replications=17)) == 2 * 3 * 17
    assert blocks_run == [2]


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(2)},
        {"model": MODEL.replace(noise_scale=2.0)},
        {"grid": {"level_scale": [0.5, 2.0]}},
        {"method": jf.filters.Kalman(parallel=True)},
        {"level": 0.9},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_study_is_refused(folder, change):
    with pytest.raises(jf.CheckpointError, match=f"different study: it differs in {next(iter(change))}\\."):
        small_study(checkpoint=folder, **change)
    assert contents(folder) == contents(SAMPLE)


def test_changed_code_is_refused(tmp_path):
    def run(shift, source="trial.states[0] + shift"):
        statistic = eval(f"lambda trial: {source}", {"shift": shift})
        return small_study(checkpoint=tmp_path, fit=False, statistic=statistic)

    assert run(1.0).equals(run(1.0))
    for changed in [(2.0,), (1.0, "trial.states[0] - shift"), (1.0, "trial.states[1] + shift")]:
        with pytest.raises(jf.CheckpointError, match="the code of"):
            run(*changed)


@pytest.mark.parametrize("pattern", ["study.json", "block-*"])
@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-40] + b"7" + b[-39:]])
def test_damage_is_named_and_costs_only_that_file(folder, whole, blocks_run, pattern, damage):
    path = min(folder.glob(pattern))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(jf.CheckpointError, match=f"{path.name} is damaged"):
        small_study(checkpoint=folder)
    path.unlink()
    assert_as_stored(small_study(checkpoint=folder), whole)
    assert sum(blocks_run) == 8 * (pattern != "study.json")


def test_a_later_format_asks_for_an_upgrade(folder):
    (folder / "study.json").write_text(json.dumps({"format": "jaxfilter study checkpoint", "version": 2}))
    with pytest.raises(jf.CheckpointError, match="Upgrade"):
        small_study(checkpoint=folder)


@pytest.mark.parametrize("name", [pytest.param("scalar", marks=pytest.mark.slow), "vector"])
def test_a_released_study_of_a_users_model_opens_whole_under_another_default(
    tmp_path, name, blocks_run, monkeypatch
):
    prefer(monkeypatch, jf.filters.Auxiliary)
    folder = shutil.copytree(own_model.SAMPLES / name, tmp_path / "checkpoint")
    found, stored = (
        own_model.own_study(name, checkpoint=folder),
        pd.read_csv(own_model.SAMPLES / f"{name}.csv"),
    )
    numbers = stored.select_dtypes("number").dropna(axis=1, how="all").columns
    pd.testing.assert_frame_equal(found[numbers], stored[numbers], rtol=1e-12, check_dtype=False)
    assert list(found["method"]) == list(stored["method"])
    assert not blocks_run


@pytest.mark.slow
@pytest.mark.parametrize("name", troubled.NAMES)
def test_a_released_study_goes_on_as_it_was_computed(tmp_path, name, blocks_run):
    """The stored table has one replication more than the checkpoint."""
    folder = shutil.copytree(troubled.SAMPLES / name, tmp_path / "checkpoint")
    found = troubled.troubled_study(name, checkpoint=folder, num_replications=4)
    stored = pd.read_csv(troubled.SAMPLES / f"{name}.csv")
    assert blocks_run == [1]
    assert list(found["method"]) == list(stored["method"])
    # Two searches for one maximum end this far apart.
    tolerance = {"atol": 1e-3} if name == "penalised" else {"rtol": 1e-7}
    pd.testing.assert_series_equal(found["estimate"], stored["estimate"], **tolerance)
