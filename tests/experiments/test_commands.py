"""Each paper's command, run as a reader would run it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import image

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow
# Each paper's data, its figures, and one result that a small run must already reproduce: the table, the
# rows, and how far they may lie from the published values.
PAPERS = {
    "mcculloch": (
        ["us_market_excess_monthly.csv", "us_pce_price_monthly.csv", "bitcoin_usd_daily.csv"],
        [1, 2, 3, 4, "s5-6-7-10", 8, 9, *range(11, 17)],
        ("table7", "quantity == 'alpha'", 0.01),  # The paper's two decimals.
    ),
    "shephard": (
        ["us_cpi_monthly.csv", "us_cpi_nsa_monthly.csv"],
        range(1, 12),
        # Adjusted prices throughout would be off by 9.
        ("table3", "quantity == 'added' and model == 'martingale'", 1.0),
    ),
    "ng": (
        [
            "sp500_realized_variance_oxford_man_daily.csv",
            "sp500_realized_variance_daily.csv",
            "trade_durations.csv",
        ],
        [4.1, 5.1, 5.2, 5.3, 5.4, 5.5],
        ("table4.3", "score == 'logarithmic' and quantity == 'gain'", 0.05),  # Four of the thesis's errors.
    ),
    "johannes": (
        ["us_tbill_monthly.csv"],
        range(1, 7),
        ("table1", "filter == 'Gordon and Smith'", 0.2),  # Four errors of a mean over six series.
    ),
    "dejong": (
        [],
        range(1, 5),
        # Four errors of a mean over three samples.
        ("table4-particles", "parameter == 'investment_scale' and quantity == 'mean'", 0.006),
    ),
}


def run(paper, folder, *arguments):
    own = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    environment = {name: value for name, value in os.environ.items() if name not in own}
    command = [sys.executable, "-m", f"experiments.{paper}", "--quick", "--out", str(folder), *arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("paper", PAPERS)
def test_a_quick_run_writes_every_table_and_figure(paper, tmp_path, data_path):
    files, figures, (name, rows, tolerance) = PAPERS[paper]
    for file in files:
        data_path(file)
    run(paper, tmp_path)

    assert {path.name for path in tmp_path.glob("*.png")} == {f"figure{number}.png" for number in figures}
    assert all(image.imread(path).std() > 0.02 for path in tmp_path.glob("*.png"))
    for source in (ROOT / "experiments" / paper / "published").glob("*.csv"):
        table = pd.read_csv(tmp_path / source.name)
        assert {"ours", "error", "runs", "published"} <= set(table) and np.isfinite(table["ours"]).any()
    chosen = pd.read_csv(tmp_path / f"{name}.csv").query(rows)
    assert len(chosen) and np.all(np.abs(chosen["ours"] - chosen["published"]) < tolerance)


def test_a_run_goes_on_from_its_checkpoints(tmp_path):
    def table(folder, count):
        run("johannes", folder, "--tables", "3", "--particles", "50", "--replications", str(count))
        return pd.read_csv(folder / "table3.csv")

    table(tmp_path / "resumed", 2)
    blocks = {path: path.stat().st_mtime_ns for path in (tmp_path / "resumed").rglob("block-*.npz")}
    resumed = table(tmp_path / "resumed", 4)
    assert blocks and all(path.stat().st_mtime_ns == time for path, time in blocks.items())
    assert len(list((tmp_path / "resumed").rglob("block-*.npz"))) > len(blocks)
    pd.testing.assert_frame_equal(resumed, table(tmp_path / "whole", 4))
