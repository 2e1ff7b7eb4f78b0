"""What the papers' commands share: tables beside published values, kept work, and refusals."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import experiments
import jaxfilter as jf
from experiments.output import Output
from experiments.tables import beside_published, deviation_of, mean_of, median_of

CALLS = []


def draws(model, y):
    CALLS.append(model)
    return {"total": np.sum(y) * model.noise_scale, "names": ["a", "b"]}


def test_a_table_is_written_beside_the_published_values(tmp_path, capsys):
    cells = [(1.1, 100, "basic"), (1.9, 10_000, "mixture"), (1.9, 100_000, "mixture"), (1.2, 100, "basic")]
    rows = [{"alpha": alpha, "N": n, "filter": name, **mean_of([1, 3])} for alpha, n, name in cells]
    Output("experiments.mcculloch", tmp_path / "new").table("table3", "A title", rows, "filter")
    table = pd.read_csv(tmp_path / "new" / "table3.csv")
    np.testing.assert_array_equal(table["published"], [17.8, 0.57, np.nan, np.nan])
    np.testing.assert_array_equal(table[["ours", "error", "runs"]], [[2, 1, 2]] * 4)
    assert "17.8" in capsys.readouterr().out


def test_a_published_value_may_have_an_error(tmp_path):
    (source := tmp_path / "table.csv").write_text(
        "model,mean,gain\na,-1.5 ± 0.25,\nb,2,3\n", encoding="utf-8"
    )
    found = beside_published(
        pd.DataFrame({"model": ["b", "a"], "quantity": ["gain", "mean"]}), source, "quantity"
    )
    np.testing.assert_array_equal(found[["published", "published_error"]], [[3, np.nan], [-1.5, 0.25]])


@pytest.mark.parametrize("summary", [mean_of, median_of, deviation_of])
def test_an_error_is_the_spread_of_its_summary(summary):
    samples = stats.norm.rvs(size=(400, 200), random_state=0)
    found = pd.DataFrame(map(summary, samples))
    # The spread of 400 values is itself uncertain by 3.5%.
    assert found["error"].mean() == pytest.approx(found["ours"].std(), rel=0.14)


def test_kept_work_is_reused_only_for_the_same_arguments(tmp_path):
    def calls(scale, y):
        CALLS.clear()
        found = Output("experiments.ng", tmp_path).kept(draws, jf.models.LocalLevel(scale, 1.0), y)
        assert found["total"] == y.sum() * scale and list(found["names"]) == ["a", "b"]
        return len(CALLS)

    y, other = np.ones(5000), np.ones(5000)
    other[2500] += 1e-9
    assert [calls(1.0, y), calls(1.0, y), calls(1 + 1e-9, y), calls(1.0, other)] == [1, 0, 1, 1]
    for size in (0, 100):
        for path in (tmp_path / "checkpoints").iterdir():
            path.write_bytes(path.read_bytes()[:size])
        assert [calls(1.0, y), calls(1.0, y)] == [1, 0]


def test_without_a_folder_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out = Output("experiments.ng")
    out.table("other", "A title", [mean_of([1, 2])])
    out.figure("figure", pytest.fail)
    assert out.kept(draws, jf.models.LocalLevel(2.0, 1.0), np.ones(3))["total"] == 6
    assert out.checkpoint("study") is None and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("paper", "arguments", "cause"),
    [
        ("dejong", ["table9"], "unknown part 'table9'"),
        ("dejong", ["--replications", "1"], "must be at least 2"),
        ("shephard", ["--samples", "many"], "invalid count value"),
        ("mcculloch", ["--alphas", "2.5"], "at most 2"),
        ("ng", ["--refit", "0"], "must be at least 1"),
        ("johannes", ["--out", str(Path(experiments.__file__))], "Not a directory"),
    ],
)
def test_bad_arguments_are_refused(paper, arguments, cause, capsys):
    with pytest.raises(SystemExit) as stop:
        importlib.import_module(f"experiments.{paper}.__main__").main(arguments)
    assert cause in f"{stop.value} {capsys.readouterr().err}"
