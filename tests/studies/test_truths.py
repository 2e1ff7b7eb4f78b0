"""What a study holds fixed, which states it compares, and coverage on a boundary."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from tests.studies.setting import LENGTH, MODEL, small_study

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")


def held(trial):
    return {"held": trial.model.level_scale}


def held_values(**settings):
    table = small_study(statistic=held, num_replications=3, fit=False, **settings)
    return table["estimate"].tolist()


@pytest.mark.parametrize(
    "model", [jf.models.LocalLevel, MODEL.replace(level_scale=3.0), lambda m: m.replace(level_scale=3.0)]
)
def test_fixed_holds_the_true_value_whatever_the_estimator_starts_from(model):
    assert held_values(method=jf.Estimator(model=model), fixed=["level_scale"]) == [0.5] * 3 + [1.0] * 3


def test_an_estimators_own_fixed_holds_its_own_values_if_it_has_any():
    def own(**settings):
        return set(held_values(method=jf.Estimator(fixed=["level_scale"], **settings)))

    assert own(model=MODEL.replace(level_scale=3.0)) == {3.0}
    assert own(model=jf.models.LocalLevel) == {0.5, 1.0}
    assert own(model=jf.models.LocalLevel, truth={"level_scale": 0.25}) == {0.25}
    with pytest.raises(ValueError, match="level_scale, which has no true value"):
        held_values(
            model=jf.models.Structural(c.Level(), c.Noise()),
            grid=None,
            method=jf.Estimator(model=jf.models.LocalLevel, fixed=["level_scale"]),
        )


class Pair(jf.Model):
    """Two autoregressions, in either order."""

    scales: jax.Array = jf.param(jf.positive)
    order: tuple = ("slow", "fast")

    def initial(self):
        return {name: dist.Normal(0.0, 1.0) for name in self.order}

    def transition(self, x, u):
        laws = {"slow": (0.9 * x["slow"], self.scales[0]), "fast": (0.1 * x["fast"], self.scales[1])}
        return {name: dist.Normal(*laws[name]) for name in self.order}

    def observation(self, x, u):
        return dist.Normal(x["slow"] + x["fast"], 0.3)


def test_named_states_are_matched_whatever_their_order():
    swapped = jf.Estimator(model=Pair(jnp.ones(2), ("fast", "slow")))
    table = small_study(model=Pair(jnp.ones(2)), grid=None, method={"a": None, "b": swapped}, fit=False)
    rows = table.set_index(["method", "quantity", "replication"]).sort_index()
    assert set(table["quantity"]) == {"slow", "fast", "log_likelihood"}
    pd.testing.assert_frame_equal(rows.loc["a"], rows.loc["b"])


@pytest.mark.slow
def test_a_single_element_can_be_held():
    table = small_study(
        model=Pair(jnp.ones(2)),
        grid=None,
        num_replications=2,
        fixed=["scales[1]"],
        statistic=lambda trial: {"seen": trial.model.scales},
    )
    values = table.groupby("quantity")["estimate"].apply(list)
    assert values["seen[1]"] == [1.0, 1.0] and values["seen[0]"] == values["scales[0]"]


TRUE = jf.models.Structural(c.Level(0.5), c.AR1(0.7, 1.0), c.Noise(0.5))
RIVAL = jf.models.Structural(c.Level(0.5), c.Slope(0.01), c.AR1(0.5, 1.0), c.Noise(1.0))


def test_only_the_components_that_both_models_have_are_scored():
    table = small_study(
        model=TRUE, grid=None, method=jf.Estimator(model=RIVAL), fit=False, num_replications=1
    )
    drawn = jf.simulate(TRUE, LENGTH, key=jax.random.fold_in(jax.random.key(1), 0))
    errors = np.asarray(jf.filter(RIVAL, drawn.observations).mean)[:, [0, 2]] - np.asarray(drawn.states)
    assert list(table["quantity"]) == ["level", "ar", "log_likelihood"]
    np.testing.assert_allclose(table["squared_error"][:2], np.mean(errors**2, axis=0))


@pytest.mark.slow
def test_vectors_without_names_are_compared_with_a_warning():
    with pytest.warns(jf.FitWarning, match="place by place"):
        eye = np.eye(2)
        plain = jf.models.LinearGaussian(eye / 2, eye, np.ones((1, 2)), np.eye(1))
        small_study(model=TRUE, grid=None, method=jf.Estimator(model=plain), fit=False, num_replications=1)


def test_a_truth_on_the_boundary_is_covered_as_by_the_profile_interval():
    truth = MODEL.replace(level_scale=0.0)
    table = small_study(model=truth, grid=None, num_replications=8, level=0.5)
    rows, expected = table[table["quantity"] == "level_scale"], []
    for number in range(8):
        y = jf.simulate(truth, LENGTH, key=jax.random.fold_in(jax.random.key(1), number)).observations
        expected.append(jf.profile(MODEL, y, parameter="level_scale", level=0.5).interval[0] < 1e-8)
    assert list(rows["covered"]) == expected and 0 < sum(expected) < 8


@pytest.mark.slow
def test_an_earlier_checkpoint_goes_on_as_it_began_and_says_so(tmp_path):
    settings = {"method": jf.Estimator(model=jf.models.LocalLevel), "fixed": ["level_scale"]}
    held_values(checkpoint=tmp_path, **settings)
    manifest = json.loads((tmp_path / "study.json").read_text())
    del manifest["rules"]
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    for block in tmp_path.glob("block-*"):
        block.unlink()
    with pytest.warns(jf.FitWarning, match="goes on as it began"):
        first, again = (held_values(checkpoint=tmp_path, **settings) for _ in range(2))
    assert first == again and len(set(first)) == 6


@pytest.mark.slow
def test_flat_coefficients_are_compared_with_the_true_ones_and_can_be_held_there():
    inputs = np.random.default_rng(0).normal(size=(LENGTH, 2))
    truth = jf.models.Structural(c.Regression(coefficients={"price": 1.0, "law": -2.0}), c.Noise(1.0))
    flat = jf.Estimator(model=jf.models.Structural(c.Regression(2), c.Noise(1.0)))
    settings = {"model": truth, "grid": None, "method": flat, "inputs": inputs, "num_replications": 1}
    y = jf.simulate(truth, LENGTH, key=jax.random.fold_in(jax.random.key(1), 0), inputs=inputs).observations
    rows = small_study(**settings)[1:3]
    np.testing.assert_allclose(rows[["truth", "estimate"]].T, [[1, -2], np.linalg.lstsq(inputs, y)[0]])
    rows = small_study(fixed=["regression.coefficients.1"], **settings)
    assert rows["estimate"][1] == pytest.approx(np.linalg.lstsq(inputs[:, :1], y + 2 * inputs[:, 1])[0][0])
