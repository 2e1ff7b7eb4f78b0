import os
import sys
from pathlib import Path

import pytest

import jaxfilter as jf
from jaxfilter.cli.estimating import Task

FIT = "fit nile.csv -m local-level"
TRUTH = "-m local-level --set noise_scale=1 --set level_scale=1"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "Missing argument"),
        ("fitt", "No such command"),
        (f"{FIT} --levle 3", "--levle"),
        (f"{FIT} --level 95", "0.95 for 95%"),
        (f"{FIT} --seed x", "--seed"),
        ("fit nile.csv", "Give --model"),
        ("fit absent.csv -m local-level", "no such file"),
        ("fit macro.csv -m local-level", "pass --column realgdp"),
        ("fit macro.csv -m local-level -c cpi -c m1", "There are 2 columns, but LocalLevel takes one"),
        ("fit macro.csv -m local-level -c realint --log", "-0.34 at 1960-07-01"),
        ("fit macro.csv -m stable-regression -c cpi --input infl", "infl is missing at 1959-01-01"),
        ("fit macro.csv -m local-level -c cpi --input m1", "does not use inputs"),
        ("fit nile.csv -m local-levle", "Did you mean local-level?"),
        ("fit nile.csv -m 'structural(levl, noise)'", "Did you mean level?"),
        ("fit nile.csv -m 'structural(level, seasonal)'", "'period'"),
        ("fit nile.csv -m 'structural(level'", "parentheses"),
        ("fit nile.csv -m 'local-level(print(1))'", "Unknown part 'print'"),
        ("fit nile.csv -m 'local-level(level.scale)'", "Cannot read"),
        ("fit nile.csv -m linear-gaussian", "--start transition_matrix=VALUE"),
        ("fit nile.csv -m stochastic-growth", "2, each named by a --column"),
        ("fit nile.csv -m quantile-autoregression", "--lags"),
        ("fit nile.csv -m poisson-counts --demean", "200.65 at 1871-01-01"),
        ("fit nile.csv -m stochastic-volatility --filter kalman", "Filters that can:"),
        ("fit nile.csv -m absent.py:Model", "Cannot read the model file"),
        (f"{FIT} --filter magic", "Choose from: auxiliary, bootstrap"),
        (f"{FIT} --filter kalman --particles 10", "has no particles"),
        (f"{FIT} --particles 0", "--particles must be at least 2"),
        (f"{FIT} --fix noise=1", "Did you mean 'noise_scale'?"),
        (f"{FIT} --fix noise_scale", "needs a value"),
        (f"{FIT} --fix noise_scale=none", "cannot be none"),
        (f"{FIT} --start noise_scale=-1", "greater than 0"),
        (f"{FIT} --fix noise_scale=1 --fix level_scale=1", "nothing to fit"),
        (f"{FIT} --from 01/02/1900", "such as 1990"),
        (f"{FIT} --from 1980", "1871-01-01 to 1970-01-01"),
        (f"{FIT} --difference --difference-lag 100", "No observation is left"),
        (f"{FIT} --scale nan", "finite"),
        (f"{FIT} -o ./nile.csv", "reads that file"),
        (f"{FIT} -o a.json --save a.json", "goes there too"),
        (f"{FIT} -o a.doc", "ends in .csv"),
        (f"{FIT} --save .", "is a folder"),
        ("demo --plot absent/plot.png", "folder does not exist"),
        ("filter nile.csv --load macro.csv", "not written by --save"),
        ("filter nile.csv -m local-level --no-fit", "--fix noise_scale=VALUE"),
        ("smooth nile.csv -m structural --series levle", "Did you mean level?"),
        ("forecast nile.csv -m local-level --horizon 2 --unlog", "needs --log"),
        ("forecast nile.csv -m quantile-autoregression --lags 1 --horizon 2", "--horizon 1"),
        ("compare nile.csv -m local-level", "at least twice"),
        ("compare nile.csv -m local-level -m stable-regression", "stable-regression: "),
        ("compare nile.csv -m local-level -m structural --fix phi=0", "None of the models"),
        (f"simulate {TRUTH}", "--length"),
        (f"simulate {TRUTH} --length 2000000 -o long.xlsx", "CSV or Parquet"),
        (f"study {TRUTH} --length 9 --memory lots", "such as 500MB"),
        (f"study {TRUTH} --length 9 --grid level_scale=1,2", "both --set and --grid"),
        ("models magic", "Unknown name"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit(shell, folder, monkeypatch, line, message):
    monkeypatch.setattr(Task, "fit", lambda task: pytest.fail("The fit began."))
    code, out, err = shell(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert sorted(path.name for path in folder.iterdir()) == ["macro.csv", "nile.csv"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("class (", "own.py, line 1: SyntaxError"),
        ("x = 1\nx / 0", "own.py, line 2: ZeroDivisionError"),
        ("raise SystemExit", "exits when it is run"),
        ("x = 1", "defines no subclass"),
        (
            "import jaxfilter as jf\nclass Own(jf.models.LocalLevel):\n"
            "    def transition(self, x, u):\n        return 1 if x > 0 else 0",
            "own.py, line 4: TracerBoolConversionError",
        ),
    ],
)
def test_a_fault_in_a_model_file_is_placed(shell, source, message):
    Path("own.py").write_text(source)
    code, _, err = shell("fit nile.csv -m own.py")
    assert (code, err.count("\n")) == (2, 1)
    assert message in err


def test_a_failed_filter_names_the_date_and_writes_nothing(shell):
    code, _, err = shell(
        "filter nile.csv -m local-level --fix noise_scale=1e-200 --fix level_scale=0 -o a.csv"
    )
    assert (code, err.count("\n"), Path("a.csv").exists()) == (2, 1, False)
    assert "at 1872-01-01" in err


def test_the_input_is_not_overwritten_through_a_link_or_a_redirection(shell, monkeypatch):
    os.link("nile.csv", "twin.csv")
    assert "reads that file" in shell(f"{FIT} -o twin.csv")[2]
    with open("nile.csv") as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert "reads that file" in shell("fit - -m local-level -o nile.csv")[2]


@pytest.mark.parametrize(("error", "code", "lines"), [(KeyboardInterrupt, 130, 0), (KeyError("x"), 1, 1)])
def test_an_interrupt_or_a_fault_leaves_no_traceback(shell, monkeypatch, error, code, lines):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(jf, "fit", fail)
    found, _, err = shell(FIT)
    assert (found, len(err.strip().splitlines())) == (code, lines)
