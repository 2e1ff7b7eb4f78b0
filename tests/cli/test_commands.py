import io
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.cli import building, catalogue
from jaxfilter.cli.estimating import Task
from jaxfilter.cli.options import Estimation, Inputs, Reading, Source, Transforms
from jaxfilter.cli.series import read_data
from tests.reference import textbook_kalman

KNOWN = "--model local-level --fix noise_scale=120 --fix level_scale=40"
OWN_MODEL = """
import jaxfilter as jf
from jaxfilter import distributions as dist

class Drifting(jf.Model):
    slope: float = jf.param(default=0.0)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.5 * x, 1.0)

    def observation(self, x, u):
        return dist.Normal(x + self.slope * u, 1.0)
"""


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def exact_nile():
    y = jf.data.nile().to_numpy()
    return textbook_kalman(y[1:], y[0], 120.0**2 + 40.0**2, 1.0, 40.0**2, 1.0, 120.0**2)


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_a_new_process_reads_a_pipe_computes_in_float64_and_keeps_its_compiled_code(folder, monkeypatch):
    monkeypatch.delenv("JAXFILTER_CACHE")
    command = [sys.executable, "-m", "jaxfilter", "fit", "-", "--model", "local-level", "--json"]
    done = subprocess.run(command, input=Path("nile.csv").read_bytes(), capture_output=True, check=True)
    found = json.loads(done.stdout)
    assert found["log_likelihood"] == pytest.approx(-632.5456251, abs=1e-6)
    assert found["params"] == pytest.approx({"noise_scale": 122.876, "level_scale": 38.330}, abs=1e-3)
    assert (found["converged"], found["num_observations"], done.stderr) == (True, 99, b"")
    assert list((folder / "home").rglob("jaxfilter/compiled/*-cache"))


def test_a_cache_that_cannot_be_written_to_stops_no_command(shell, monkeypatch):
    monkeypatch.setenv("JAXFILTER_CACHE", "nile.csv")
    assert shell("fit nile.csv --model local-level")[0] == 0


def test_help_imports_neither_jax_nor_pandas():
    code = (
        "import sys; from jaxfilter.cli.commands import app\n"
        "for name in ('fit', 'study'): app([name, '--help'], standalone_mode=False)\n"
        "assert not {'jax', 'pandas', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    assert (
        b"--date-order"
        in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    )


def test_a_saved_fit_gives_later_commands_their_parameters(shell):
    code, out, _ = shell("fit nile.csv -m local-level --fix level_scale=40 --save fit.json --plot fit.png")
    fit = jf.load("fit.json")
    assert (code, out, fit.params["level_scale"], is_png("fit.png")) == (0, fit.summary() + "\n", 40, True)
    found = json.loads(shell("filter nile.csv --load fit.json --json")[1])
    assert (found["params"], found["log_likelihood"]) == (fit.params, pytest.approx(fit.log_likelihood))
    assert json.loads(shell("fit nile.csv --load fit.json --json")[1])["std_errors"]["level_scale"] == 0
    assert (
        "fitted with no transforms, but this run has --log"
        in shell("filter nile.csv --load fit.json --log")[2]
    )


def test_a_boundary_is_null_in_json_and_a_warning_beside_it(shell):
    Path("flat.csv").write_text("y\n" + "1\n-1\n0.5\n-0.5\n" * 25)
    code, out, err = shell("fit flat.csv --model local-level --json")
    assert (code, json.loads(out)["std_errors"]["level_scale"]) == (0, None)
    assert err.startswith("Warning: On the boundary")


def test_filter_smooth_and_forecast_agree_with_the_textbook(shell):
    exact, filtered = exact_nile(), table(shell(f"filter nile.csv {KNOWN} --level 0.9")[1])
    np.testing.assert_allclose(filtered["mean"][1:], exact.mean[:, 0])
    np.testing.assert_allclose(
        (filtered["upper"] - filtered["mean"])[1:], 1.6448536 * exact.variance[:, 0] ** 0.5
    )
    assert shell(f"smooth nile.csv {KNOWN} -o smooth.parquet --plot smooth.png")[:2] == (0, "")
    smoothed = pd.read_parquet("smooth.parquet")
    assert smoothed["mean"].iloc[-1] == pytest.approx(exact.mean[-1, 0])
    assert (smoothed["variance"].to_numpy()[:-1] < filtered["variance"].to_numpy()[:-1]).all()
    ahead = table(shell(f"forecast nile.csv {KNOWN} --horizon 2 --plot fan.svg")[1])
    assert list(ahead.index) == ["1971-01-01", "1972-01-01"]
    np.testing.assert_allclose(ahead["variance"], exact.variance[-1, 0] + 120**2 + 40**2 * np.array([1, 2]))
    assert is_png("smooth.png")
    assert "<svg" in Path("fan.svg").read_text()


def test_given_values_filter_a_series_too_short_to_fit(shell):
    assert list(table(shell(f"filter nile.csv {KNOWN} --to 1871")[1])["mean"]) == [1120]


def test_a_logged_series_is_forecast_in_its_own_units(shell):
    line = f"forecast nile.csv {KNOWN} --horizon 2 --log --scale 1000"
    logged, levels = table(shell(line)[1]), table(shell(f"{line} --unlog")[1])
    np.testing.assert_allclose(levels["mean"], np.exp(logged["mean"] / 1e3 + logged["variance"] / 2e6))


def test_a_model_of_your_own_with_inputs(shell):
    Path("own.py").write_text(OWN_MODEL)
    u = np.cos(np.arange(32.0))
    pd.DataFrame({"u": u}).to_csv("u.csv", index=False)
    y = table(shell("simulate u.csv --input u -m own.py:Drifting --set slope=3 --length 30 --seed 1")[1])
    pd.DataFrame({"y": [*y["observation"], None, None], "u": u}).to_csv("both.csv", index=False)

    assert shell("fit both.csv --input u -m own.py --save fit.json")[0] == 0
    assert "--model file.py:Drifting" in shell("filter both.csv --input u --load fit.json")[2]
    found = json.loads(shell("forecast both.csv --input u -m own.py --load fit.json --horizon 2 --json")[1])
    slope = found["params"]["slope"]
    exact = textbook_kalman(y["observation"], 0.0, 1.0, 0.5, 1.0, 1.0, 1.0, None, slope * u[:30, None])
    expected = exact.mean[-1, 0] * np.array([0.5, 0.25]) + slope * u[30:]
    assert [(row["time"], row["mean"]) for row in found["table"]] == list(
        zip([31, 32], map(pytest.approx, expected), strict=True)
    )
    assert abs(slope - 3) < 1.5
    assert "the file has 2" in shell("forecast both.csv --input u -m own.py --horizon 3")[2]


def test_a_structural_model_reports_its_components_by_name(shell):
    model = "'structural(level(40), regression(1), noise(scale=120))' --no-fit --intercept"
    found = table(shell(f"filter nile.csv -m {model} --series signal --series level")[1])
    assert list(found.filter(like="mean")) == ["mean[signal]", "mean[level]"]
    np.testing.assert_allclose(found["mean[signal]"][1:], exact_nile().mean[:, 0])


def test_compare_scores_all_models_on_the_same_observations(shell):
    stationary = "'scalar-linear(intercept=90, phi=0.9)' --fix state_scale=60 --fix intercept --fix phi"
    code, out, _ = shell(f"compare nile.csv {KNOWN} -m {stationary} --json --plot compare.png")
    found, y = json.loads(out), jf.data.nile().to_numpy()
    other = textbook_kalman(y - 900, 0.0, 60**2 / 0.19, 0.9, 60.0**2, 1.0, 120.0**2)
    assert (code, found["num_observations"], is_png("compare.png")) == (0, 99, True)
    expected = sorted([exact_nile().log_likelihood, other.increments[1:].sum()], reverse=True)
    assert [row["log_likelihood"] for row in found["table"]] == pytest.approx(expected)


def test_a_study_is_that_of_the_library(shell):
    flags = (
        "--set noise_scale=1 --grid level_scale=0.5,1 --fix noise_scale --length 20 --replications 4 --seed 2"
    )
    code, out, _ = shell(
        f"study -m local-level {flags} --checkpoint kept --memory 1GiB -o s.tsv --plot s.png"
    )
    grid, key = {"level_scale": [0.5, 1.0]}, jax.random.key(2)
    expected = jf.study(
        jf.models.LocalLevel(1, 0.5), 20, key=key, grid=grid, num_replications=4, fixed="noise_scale"
    )
    np.testing.assert_allclose(pd.read_csv("s.tsv", sep="\t")["mean"], expected["mean"])
    assert (code, "coverage" in out, is_png("s.png"), bool(list(Path("kept").iterdir()))) == (
        0,
        True,
        True,
        True,
    )


def test_flags_reach_the_fit_and_the_demo_draws_its_plot(shell):
    code, out, _ = shell("demo --seed 3 --particles 128")
    assert (code, is_png("gdp_volatility.png")) == (0, True)
    growth = "macro.csv -c realgdp --log --difference --scale 400 --demean"
    line = f"fit {growth} -m stochastic-volatility --particles 128"
    same, other = (shell(f"{line} --seed {seed}")[1] for seed in (3, 4))
    assert "StochasticVolatility fitted with Continuous" in same
    assert same in out
    assert other not in out


def test_particles_choose_or_resize_a_filter():
    data = read_data(Source(file="nile.csv", transforms=Transforms(), inputs=Inputs(), reading=Reading()))

    def chosen(**flags):
        return Task.of(data, "local-level", None, Estimation(**flags)).method

    assert chosen(particles=64) == jf.filters.Continuous(64)
    assert chosen(filter_name="EIS(sampler=piecewise)", particles=64) == jf.filters.EIS(
        64, sampler="piecewise"
    )


# With these flags, which `models` must name, each model gets as far as the fit.
NEEDS = {
    "factor-volatility": "--column output --column investment",
    "latent-mean-rate": "--lags 1",
    "linear-gaussian": " ".join(
        f"--start {a}_{b}=1" for a in ("transition", "observation") for b in ("matrix", "covariance")
    ),
    "quantile-autoregression": "--lags 2",
    "realised-volatility": "--log",
    "stable-regression": "--intercept",
    "stochastic-growth": "--column output --column investment",
}


@pytest.mark.parametrize("name", catalogue.usable("models"))
def test_every_listed_model_starts_or_says_what_it_needs(shell, monkeypatch, name):
    def stop(task):
        raise ValueError(f"Ready to fit {catalogue.shell_name(type(task.model))}.")

    monkeypatch.setattr(Task, "fit", stop)
    nile = jf.data.nile().iloc[:30]
    pd.DataFrame({"output": nile / 2000, "investment": nile[::-1].to_numpy() / 7000}).to_csv("two.csv")
    flags = NEEDS.get(name, "")
    file = "two.csv" if "--column" in flags else "nile.csv"
    assert shell(f"fit {file} -m {name} {flags}")[2] == f"Error: Ready to fit {name}.\n"
    assert re.search(rf"^  {name} ", shell("models")[1], re.MULTILINE)
    assert all(flag in shell(f"models {name}")[1] for flag in re.findall(r"--\w+", flags))


def test_parts_and_distributions_are_read_from_a_flag():
    def build(text):
        return building.build_model(building.read_origin(text), {}, "--set")

    model = build("scalar-linear(none, -0.5, 1e-1, 2, noise=student-t(4), start=normal(0, 3))")
    assert model.params == {"phi": -0.5, "state_scale": 0.1, "noise_scale": 2, "noise.df": 4}
    assert model.start.scale == 3
    model = build("GeneralLocalLevel(StudentT(3, 0, 1), Laplace(0, 2), constraints={'shock.loc': real})")
    assert set(model.params) == {"noise.df", "noise.scale", "shock.loc", "shock.scale"}
