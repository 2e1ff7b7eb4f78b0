import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd

from tests.studies.setting import small_study


def test_two_processes_with_two_devices_each_and_one_that_dies(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command, root = [sys.executable, "-m", "tests.studies.worker"], Path(__file__).parents[2]
    workers = [
        subprocess.Popen(
            [*command, str(rank), str(port), tmp_path], cwd=root, stdout=subprocess.PIPE, text=True
        )
        for rank in (0, 1)
    ]
    try:
        expected = small_study()
        printed = [worker.communicate(timeout=600)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()

    for rank in (0, 1):
        assert "devices in each block: [2, 2, 2, 2]" in printed[rank]
        pd.testing.assert_frame_equal(
            pd.read_parquet(tmp_path / f"table-{rank}.parquet"), expected, rtol=1e-6
        )
    assert "Another process of the study has stopped" in printed[0]
    # Both blocks of the first round, and the survivor's of the second.
    assert len(list((tmp_path / "checkpoint").glob("block-*"))) == 3
    pd.testing.assert_frame_equal(small_study(checkpoint=tmp_path / "checkpoint"), expected, rtol=1e-6)
