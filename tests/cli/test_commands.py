import json
import subprocess
import sys

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cli import main


@pytest.fixture
def shell(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxfilter", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def nile(tmp_path):
    jf.data.nile().to_csv(tmp_path / "nile.csv")
    return tmp_path / "nile.csv"


def test_json_from_a_new_process_is_one_object_in_float64(nile):
    command = [sys.executable, "-m", "jaxfilter", "fit", "-", "--model", "local-level", "--json"]
    found = json.loads(
        subprocess.run(command, input=nile.read_bytes(), capture_output=True, check=True).stdout
    )
    assert found["log_likelihood"] == pytest.approx(-632.5456251, abs=1e-6)
    assert found["params"] == pytest.approx({"noise_scale": 122.876, "level_scale": 38.330}, abs=1e-3)
    assert (found["converged"], found["num_observations"], list(found["std_errors"])) == (
        True,
        100,
        list(found["params"]),
    )


def test_a_boundary_is_null_in_json_and_a_warning_beside_it(shell, tmp_path):
    (tmp_path / "flat.csv").write_text("y\n" + "1\n-1\n0.5\n-0.5\n" * 25)
    code, out, err = shell("fit", tmp_path / "flat.csv", "--model", "local-level", "--json")
    assert (code, json.loads(out)["std_errors"]["level_scale"]) == (0, None)
    assert err.startswith("Warning: On the boundary")


def test_flags_reach_the_fit_and_the_demo_draws_its_plot(shell, tmp_path):
    code, out, _ = shell("demo", "--plot", tmp_path / "plot.png", "--seed", 3)
    assert code == 0
    assert "StochasticVolatility fitted with Continuous" in out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

    macro = jf.data.us_macro()
    macro.assign(growth=400 * np.log(macro["realgdp"]).diff()).iloc[1:].to_csv(tmp_path / "macro.csv")
    flags = ("--model", "stochastic-volatility", "--column", "growth", "--demean", "--particles", 1024)
    same, other = (shell("fit", tmp_path / "macro.csv", *flags, "--seed", seed)[1] for seed in (3, 4))
    assert same in out
    assert other not in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "local-levle"], "Did you mean local-level?"),
        (["--model", "local-level", "--filter", "magic"], "Choose from: auxiliary, bootstrap"),
        (["--model", "local-level", "--filter", "kalman", "--particles", 10], "has no particles"),
        (["--model", "local-level", "--particles", 0], "at least 2"),
        (["--model", "local-level", "--column", "depth"], "depth"),
        (["--model", "stochastic-volatility", "--filter", "kalman"], "Filters that can:"),
        (["--model", "poisson-counts", "--demean"], "whole non-negative counts"),
    ],
)
def test_a_mistake_is_one_line(shell, nile, flags, message):
    code, out, err = shell("fit", nile, *flags)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_plot_with_nowhere_to_go_is_refused_before_the_fit(shell, tmp_path):
    code, out, err = shell("demo", "--plot", tmp_path / "absent" / "plot.png")
    assert (code, out) == (2, "")
    assert "folder does not exist" in err


def test_help_does_not_import_jax():
    code = "import sys, jaxfilter.cli; assert not {'jax', 'pandas', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
