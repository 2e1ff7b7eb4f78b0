"""A study resumes if, and only if, it still computes what is stored."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.studies import replications
from tests.studies.setting import prefer

KEY, SETTINGS = jax.random.key(0), {"noise": 1.0}
SMALL = {"key": KEY, "num_replications": 4, "fit": False, "raw": True, "devices": 1}


def hidden(noise):
    """A model whose noise comes from a jitted helper, into which no digest of code can see."""
    helper = jax.jit(noise)

    class Edited(jf.Model):
        phi: float = jf.param(jf.interval(-1, 1))

        def initial(self):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, u):
            return dist.Normal(self.phi * x, 0.5)

        def observation(self, x, u):
            return dist.Normal(x, helper(self.phi))

    return Edited(0.8)


def run(model, folder, method=None, **changes):
    return jf.study(model, 20, method, checkpoint=folder, **SMALL | changes)


@pytest.fixture
def warm(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)


@pytest.mark.parametrize("fit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_small_edit_to_a_helper_in_one_cell_is_refused(tmp_path, warm, fit):
    def edited(scale):
        model = hidden(lambda phi: jnp.where(phi > 0.5, scale, 1.0))
        return run(model, tmp_path, fit=fit, grid={"phi": [0.2, 0.8]})

    edited(1.0)
    before = sorted(tmp_path.iterdir())
    with pytest.raises(jf.CheckpointError, match=r"replication \d the \w+ of \w+ was .* and is now"):
        edited(1.001)
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_an_edit_to_a_global_in_the_same_process_is_refused(tmp_path):
    model = hidden(lambda phi: SETTINGS["noise"])
    first = run(model, tmp_path)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(jf.CheckpointError, match="is now"):
        patch.setitem(SETTINGS, "noise", 2.0)
        run(model, tmp_path)
    assert run(model, tmp_path).equals(first)


@pytest.mark.slow
def test_an_edit_to_a_verdict_is_refused_though_the_first_replication_keeps_it(tmp_path, warm):
    limit = {}

    def verdicts(folder, value):
        limit["value"] = value
        settings = {
            "num_replications": 32,
            "statistic": lambda trial: float(trial.states[5]) > limit["value"],
        }
        return run(jf.models.PoissonCounts(0.7, 0.3, 4.0), folder, **settings)["estimate"]

    assert verdicts(tmp_path, 0.6)[0] == verdicts(None, 1.0)[0]
    with pytest.raises(jf.CheckpointError, match="is now"):
        verdicts(tmp_path, 1.0)


def likelihood(trial):
    return jf.log_likelihood(trial.model, trial.observations, trial.method, key=trial.key)


@pytest.mark.parametrize(
    ("settings", "recorded"),
    [
        ({}, True),
        pytest.param({}, False, marks=pytest.mark.slow),
        pytest.param({"method": {"mine": None}}, True, marks=pytest.mark.slow),
        pytest.param({"method": {"mine": None}}, False, marks=pytest.mark.slow),
        pytest.param({"statistic": likelihood}, True, marks=pytest.mark.slow),
        pytest.param({"statistic": likelihood}, False, marks=pytest.mark.slow),
    ],
)
def test_the_filter_is_kept_when_the_default_changes(tmp_path, monkeypatch, settings, recorded, request):
    if "statistic" not in settings:
        request.getfixturevalue("warm")
    model, manifest = hidden(lambda phi: 1.0), tmp_path / "study.json"
    whole = run(model, None, **settings)
    run(model, tmp_path, num_replications=3, **settings)
    header = json.loads(manifest.read_text())
    assert [text[:7] for text in header.pop("filters").values()] == ["Kalman("]
    if not recorded:
        manifest.write_text(json.dumps(header))
    prefer(monkeypatch, jf.filters.Bootstrap)
    pd.testing.assert_frame_equal(run(model, tmp_path, **settings), whole, rtol=1e-9)


@pytest.mark.slow
def test_rounding_that_changes_the_survivors_is_no_edit(tmp_path, warm, monkeypatch):
    def particles(folder, noise=1.0):
        model, method = hidden(lambda phi: noise), jf.filters.Bootstrap()
        return jf.study(model, 200, method, checkpoint=folder, **SMALL)

    def rounded_otherwise(self, cell, replication, exact=replications.Simulator.__call__):
        series = exact(self, cell, replication)
        return series._replace(observations=np.nextafter(series.observations, np.float32(np.inf)))

    with jax.enable_x64(False):
        stored = particles(tmp_path)
        monkeypatch.setattr(replications.Simulator, "__call__", rounded_otherwise)
        assert np.abs(particles(None)["estimate"] - stored["estimate"]).max() > 0.01
        assert particles(tmp_path).equals(stored)
        with pytest.raises(jf.CheckpointError, match="is now"):
            particles(tmp_path, 1.1)
