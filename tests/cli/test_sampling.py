import json

import jax
import pandas as pd

import jaxfilter as jf
from jaxfilter import distributions as dist

LINE = "sample nile.csv --model local-level --samples 50 --seed 3"


def test_the_shell_gives_the_draws_that_python_does(shell, folder):
    flags = "--prior 'level-scale=gamma(2, 0.05)' --output draws.csv --save p.json --plot p.png --progress"
    code, out, err = shell(f"{LINE} {flags}")
    assert code == 0 and "importance sampling" in out and "Default priors   noise_scale" in out
    assert "Sampling" in err and (folder / "p.png").stat().st_size
    priors = {"level_scale": dist.Gamma(2.0, 0.05)}
    expected = jf.sample_posterior(
        jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(3), priors=priors, num_samples=50
    ).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("draws.csv", index_col=["chain", "draw"]), expected)
    pd.testing.assert_frame_equal(jf.load("p.json").to_frame(), expected)
    assert json.loads(shell(f"{LINE} --json")[1])["sampler"] == "importance"


def test_mistakes_are_named_in_the_words_of_the_shell(shell):
    code, _, err = shell(f"{LINE} --prior level_scale=3")
    assert code == 2 and "must be a distribution" in err
    code, _, err = shell(f"{LINE} --filter bootstrap --sampler nuts")
    assert code == 2 and "--sampler nuts needs a smooth likelihood" in err
