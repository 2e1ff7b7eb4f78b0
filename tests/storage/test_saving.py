import dataclasses
import inspect
import json
import math
import pickle
import sys
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import load, save
from jaxfilter.distributions import tfp
from jaxfilter.storage import documents
from tests.storage.specimens import filter_specimens, model_specimens


class Band(NamedTuple):
    low: float
    high: float


class Custom(jf.Model):
    """Its constructor takes other arguments than its fields, and one converter cannot be repeated."""

    scale: float = jf.param(jf.positive)
    log_rate: jax.Array = eqx.field(converter=jnp.log)
    extras: dict
    link: Callable = eqx.field(static=True, default=jnp.tanh)

    def __init__(self, variance, extras=None, link=jnp.tanh):
        self.scale, self.log_rate, self.extras, self.link = variance**0.5, 3.0, extras or {}, link

    def initial(self):
        return dist.Normal(0.0, self.scale)

    def transition(self, x, u):
        return dist.Normal(self.link(x), self.scale)

    def observation(self, x, u):
        return dist.Normal(x, self.log_rate)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(jf.FitWarning, match="boundary"):
        return jf.fit(jf.models.LocalLevel, [1, -1, 0.5, -0.5] * 25)


def strict(path):
    return json.loads(path.read_text("ascii"), parse_constant=pytest.fail)


def edited(path, change):
    document = strict(path)
    change(document)
    path.write_text(json.dumps(document))
    return path


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_every_model_component_and_filter_comes_back_as_it_was(path):
    things = model_specimens() | filter_specimens()
    save(things, path)
    for space in set(jf._NAMESPACES) - {"data", "diagnostics", "distributions", "extend", "plots"}:
        module = getattr(jf, space)
        classes = [name for name in module.__all__ if not inspect.isabstract(getattr(module, name))]
        assert [name for name in classes if f'"{space}.{name}"' not in json.dumps(strict(path))] == []
    loaded = load(path)
    assert list(loaded) == list(things)
    for name, thing in things.items():
        assert_same(loaded[name], thing)


def test_a_fit_comes_back_with_its_nan(fit, path):
    save(fit, path)
    loaded = load(path)
    assert strict(path)["content"]["fields"]["std_errors"]["dict"]["level_scale"] == {"float": "nan"}
    assert loaded.summary() == fit.summary()
    for field in dataclasses.fields(fit):
        assert_same(
            getattr(loaded, field.name),
            getattr(fit, field.name) if field.metadata.get("stored", True) else None,
        )
    assert type(loaded.covariance) is np.ndarray


def test_a_model_of_your_own_needs_its_class(path):
    extras = {
        "odd": (math.inf, -math.inf, -0.0, 5e-324, None, "nan", True, 2**70, [Band(0.0, 1.0)], {3: "a"}),
        "arrays": [
            jnp.array([[math.nan, -math.inf]]),
            jnp.zeros((0, 2)),
            jnp.array([True]),
            jnp.arange(2000),
        ],
        "class": {"array": "float64"},
    }
    save(Custom(4.0, extras), path)
    strict(path)
    with pytest.raises(ValueError, match=r"your own class Custom.*classes=\[Custom\]"):
        load(path)
    assert_same(load(path, classes=[Custom, Band]), Custom(4.0, extras))
    with pytest.raises(TypeError, match="must list classes"):
        load(path, classes=Custom(1.0))


def test_priors_come_back_with_their_densities(path):
    bijector = tfp.library().bijectors.Exp()
    laws = [
        dist.TransformedDistribution(dist.Normal(0.1, 2), bijector),
        dist.Beta(2, 3),
        dist.SqrtInverseGamma(5, 4),
    ]
    save(laws, path)
    densities = jax.jit(lambda: [[law.log_prob(0.3) for law in each] for each in (load(path), laws)])
    np.testing.assert_array_equal(*densities())


def test_a_field_added_later_gets_its_default_and_an_unknown_one_is_refused(path):
    save(jf.models.BearingsOnly(0.5, initial_mean=np.ones(4)), path)
    assert_same(
        load(edited(path, lambda d: d["content"]["fields"].pop("initial_mean"))), jf.models.BearingsOnly(0.5)
    )
    assert load(edited(path, lambda d: d["content"]["fields"].update(_cache=1))).sigma == 0.5
    with pytest.raises(ValueError, match=r"field 'drag' that this one lacks. Upgrade"):
        load(edited(path, lambda d: d["content"]["fields"].update(drag=1)))


def test_a_file_saved_in_float64_opens_in_float32(path):
    things = model_specimens()
    save(things, path)
    with jax.enable_x64(False):
        loaded = load(path)
    assert loaded["linear"].transition_matrix.dtype == np.float32
    assert loaded["level"].level_scale == 1 / 3


def in_model(**values):
    return lambda document: document["content"]["fields"]["model"]["fields"].update(values)


def in_fit(**values):
    return lambda document: document["content"]["fields"].update(values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=2), "format 2.*Upgrade"),
        (lambda d: d.pop("content"), "damaged"),
        (lambda d: d.update(format="other"), "not written by jf.save"),
        (in_model(noise_scale=-1.0), r"damaged \(content.model: .*greater than 0"),
        (in_model(noise_scale="big"), "damaged.*must be a number"),
        (in_model(noise_scale={"what": 1}), "content.model.noise_scale: this kind"),
        (in_model(noise_scale={"array": "object", "shape": [], "values": [1]}), "one of the types"),
        (
            in_model(noise_scale={"array": "float64", "shape": [10**12], "values": [1]}),
            "cannot have the shape",
        ),
        (in_model(noise_scale={"array": "float64", "shape": [1], "base64": "?"}), "damaged"),
        (lambda d: d["content"]["fields"].pop("converged"), "'converged' is missing"),
        (in_fit(model=3), "needs a model"),
        (in_fit(std_errors={"dict": {}}), "'noise_scale' is missing"),
        (in_fit(model={"class": "this.s", "fields": {}}), "'this.s', which this release lacks"),
        (in_fit(model={"class": "distributions.kl_divergence", "fields": {}}), "which this release lacks"),
    ],
)
def test_a_changed_file_gets_a_clear_error(fit, path, change, message):
    save(fit, path)
    with pytest.raises(ValueError, match=f"Cannot load .*saved.json: .*{message}"):
        load(edited(path, change))
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"date,y\n2020,1\n", "not written by jf.save"),
        (pickle.dumps({"a": 1}), "not written by jf.save"),
        (b"[1, 2]", "not written by jf.save"),
        (b'{"format": "jaxfilter", "version": 1, "content": {"cla', "cut short"),
        (b"[" * 100_000, "nested too deeply"),
    ],
    ids=range(6),
)
def test_a_foreign_file_gets_a_clear_error(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_a_windows_editor_opens(fit, path, encoding):
    save(fit, path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert load(path).params == fit.params


def test_the_size_limit_holds_both_ways(fit, path, monkeypatch):
    save(fit, path)
    monkeypatch.setattr(documents, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="over the limit"):
        load(path)
    with pytest.raises(ValueError, match="over the limit"):
        save(fit, path)


def test_what_could_not_be_loaded_is_not_saved(path):
    level = jf.models.LocalLevel(1.0, 1.0)
    path.write_text("earlier")
    with pytest.raises(TypeError, match=r"Cannot save Custom.link: it is a function"):
        save(Custom(1.0, link=lambda x: x), path)
    with pytest.raises(TypeError, match="to_frame"):
        save(jf.Simulation(np.ones(2), np.ones(2)), path)
    with pytest.raises(ValueError, match="greater than 0"):
        save(jax.tree.map(np.negative, level), path)
    with pytest.raises(TypeError, match="being traced"):
        jax.jit(lambda model: save(model, path))(level)
    with pytest.raises(TypeError, match="and then a path"):
        save(path, level)
    assert path.read_text() == "earlier"
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        save(level, path.parent / "absent" / "model.json")
    with pytest.raises(FileNotFoundError, match=r"Cannot load .*no such file"):
        load(path.parent / "absent.json")
