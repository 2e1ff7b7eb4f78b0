"""Fits side by side."""

import csv
import dataclasses
import io

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.support.tables import Table
from tests.inference.mle.nile import DAM, flow, regressors, white_noise_fit, with_regression


def fits(units=1.0):
    y = flow() * units
    return {
        "plain": jf.fit(jf.models.LocalLevel, y),
        "dam": jf.fit(with_regression(), y, inputs=regressors()),
    }


def test_criteria_rest_on_the_observations_that_all_score_and_so_ignore_the_units():
    tables = [jf.compare_fits(fits(units)) for units in (1.0, 1e-3)]
    frames = [table.to_frame() for table in tables]
    assert frames[0].loc["Observations"].tolist() == [97, 97]
    np.testing.assert_allclose(*(np.diff(frame.loc[["AIC", "BIC"]]) for frame in frames), atol=1e-3)
    assert "97 observations that all fits score" in str(tables[0])


def test_rows_can_be_renamed_and_shared():
    both = fits()
    table = jf.compare_fits(both, names={"level_scale": "Level", "level.scale": "Level"})
    frame = table.to_frame()
    assert frame.loc["Level"].tolist() == [
        both["plain"].params["level_scale"],
        both["dam"].params["level.scale"],
    ]
    np.testing.assert_array_equal(
        frame.loc[f"{DAM} (std. error)"], [np.nan, both["dam"].to_frame()["std_error"][DAM]]
    )
    assert f"({both['dam'].std_errors['level.scale']:.3g})" in str(table)
    with pytest.raises(ValueError, match="No fit has the row 'level'"):
        jf.compare_fits(both, names={"level": "Level"})
    with pytest.raises(ValueError, match="Two estimates"):
        jf.compare_fits(both, names={"level_scale": "x", "noise_scale": "x"})
    with pytest.raises(TypeError, match="at least one result"):
        jf.compare_fits([both["dam"].model])


def test_what_needs_care_is_said():
    other = dataclasses.replace(white_noise_fit()[0], converged=False)
    text = str(jf.compare_fits([fits()["plain"], other]))
    assert all(part in text for part in ("do not compare", "(boundary)", "fit (2) did not converge"))


def test_names_stay_text_in_every_form():
    names = ["=1+1", "<b>&", r"50%_$\input{x}~^", "[a]\nb"]
    table = Table(
        "",
        [["", *names], [names[3], "-1.5", "", "", ""]],
        ["@note #1"],
        data=[["", *names], ["-x", -1.5, np.nan, 1, 2]],
    )
    assert list(csv.reader(io.StringIO(table.to_csv()))) == [
        ["", "'=1+1", "<b>&", names[2], "[a] b"],
        ["'-x", "-1.5", "", "1", "2"],
        ["'@note #1", "", "", "", ""],
    ]
    assert "<th>&lt;b&gt;&amp;</th>" in table.to_html()
    latex = table.to_latex().splitlines()
    assert r"50\%\_\$\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}" in latex[2]
    assert latex[4].startswith("{[}a{]} b & $-$1.5 &")
    assert latex[-1] == r"\par{\footnotesize @note \#1}"
    assert len(str(table).splitlines()) == 5
