"""Files that earlier releases wrote must open for good. Never change or delete a sample: add new ones.

`python -m tests.storage.test_samples` writes those that the present format lacks.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.storage.documents import VERSION
from tests.reference import textbook_kalman
from tests.storage.specimens import filter_specimens, model_specimens

SAMPLES = Path(__file__).parent / "samples"
MODEL, Y = jf.models.ScalarLinear(None, 0.8, 0.6, 1.0), [1.5, np.nan, 2.5]
LINEAR = jf.models.LinearGaussian(0.8, 0.36, 1.0, 1.0, stationary=True)
SWITCHING = jf.models.MarkovAutoregression([[0.9, 0.1], [0.2, 0.8]], [0.0, 2.0], 1.0, [0.5])


def methods():
    """Every filter and learner, small enough for a short file."""
    learners = [jf.learners.ParticleLearning, jf.learners.Storvik, jf.learners.SMC2]
    sizes = {"num_particles": 64, "num_draws": 64, "num_points": 64, "num_components": 2}
    found = {}
    for cls in [*(getattr(jf.filters, name) for name in jf.filters.__all__), *learners]:
        found[cls.__name__] = cls(**{name: n for name, n in sizes.items() if hasattr(cls(), name)})
    return found


def each(pattern):
    quick = ("Kalman", "Bootstrap", "ParticleLearning", "fit", "models", "methods")
    return [
        pytest.param(
            path,
            id=f"{path.parent.name}/{path.stem}",
            marks=() if path.stem.split("-")[-1] in quick else pytest.mark.slow,
        )
        for path in sorted(SAMPLES.glob(f"format-*/{pattern}.json"))
    ]


def test_the_present_format_has_a_sample_of_everything():
    names = {path.stem for path in (SAMPLES / f"format-{VERSION}").iterdir()}
    assert names >= {"fit", "posterior", "models", "methods", *(f"online-{name}" for name in methods())}


@pytest.mark.parametrize("path", each("posterior"))
def test_a_stored_posterior_opens(path):
    posterior, y = jf.load(path), jf.data.nile()
    first = posterior.model.replace(**{name: draws[0, 0] for name, draws in posterior.samples.items()})
    assert posterior.log_likelihoods[0, 0] == pytest.approx(float(jf.log_likelihood(first, y)))
    assert posterior.priors["level_scale"].log_prob(9.0) == pytest.approx(
        stats.halfnorm.logpdf(9, 0, y.std(ddof=0))
    )
    assert "importance sampling" in posterior.summary()


@pytest.mark.parametrize("path", each("fit"))
def test_a_stored_fit_opens(path):
    fit = jf.load(path)
    assert fit.params == pytest.approx({"noise_scale": 122.876, "level_scale": 38.330}, abs=1e-3)
    assert (fit.aic, fit.std_errors["level_scale"]) == pytest.approx((1269.091, 16.702), abs=1e-3)
    assert "LocalLevel fitted with Kalman" in fit.summary()


@pytest.mark.parametrize("path", each("models"))
def test_stored_models_open_with_their_values(path):
    stored, present = jf.load(path), model_specimens()
    assert len(stored) > 20
    for name, model in stored.items():
        assert jax.tree.structure(model) == jax.tree.structure(present[name])
        for a, b in zip(jax.tree.leaves(model), jax.tree.leaves(present[name]), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize("path", each("methods"))
def test_stored_filters_and_learners_open_with_their_settings(path):
    stored = jf.load(path)
    assert all(
        isinstance(method, getattr(jf.filters, name)) for name, method in stored.items() if name[0].isupper()
    )
    assert (stored["settings"][0].resampling, stored["learners"][2].filter.num_particles) == (
        "interpolated",
        32,
    )


@pytest.mark.parametrize("path", each("online-*"))
def test_a_stored_online_state_opens_with_its_belief(path):
    stream = jf.load(path)
    exact = textbook_kalman(Y, 0.0, 1.0, 0.8, 0.36, 1.0, 1.0)
    assert (stream.length, type(stream.method).__name__) == (3, path.stem.removeprefix("online-"))
    if isinstance(stream.method, jf.filters.Forward):
        # Only this last observation follows a known one.
        joint = np.array([[0.9, 0.1], [0.1, 0.4]]) * stats.norm.pdf(1.0 - 0.5 * 2.5, [[0, 2], [-1, 1]])
        np.testing.assert_allclose(stream.update(1.0).probabilities(), joint.sum(axis=0) / joint.sum())
        return
    # Four deviations of a mean of 16 effective draws. The prior mean is twice as far away.
    assert abs(stream.mean - exact.mean[-1, 0]) < exact.variance[-1, 0] ** 0.5


@pytest.mark.parametrize("path", each("online-Kalman"))
def test_a_stored_online_state_knows_its_date(path):
    assert jf.load(path).update(1.0).forecast().index[0] == pd.Timestamp("2024-05-31")


def write_missing():
    priors = {"noise_scale": dist.SqrtInverseGamma(400, 400)}

    dated = pd.Series(Y, pd.date_range("2024-01-31", periods=3, freq="ME"), name="rate")

    def stream(method):
        learning = (
            {} if isinstance(method, jf.Filter) else {"priors": priors, "fixed": ["phi", "state_scale"]}
        )
        model = {"Forward": SWITCHING, "Kim": LINEAR}.get(type(method).__name__, MODEL)
        return jf.online(model, dated, method, key=jax.random.key(0), **learning)

    makers = {"fit": lambda: jf.fit(jf.models.LocalLevel, jf.data.nile())}
    makers["posterior"] = lambda: jf.sample_posterior(
        jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(0), num_samples=25
    )
    makers |= {"models": model_specimens, "methods": filter_specimens}
    makers |= {f"online-{name}": lambda method=method: stream(method) for name, method in methods().items()}
    folder = SAMPLES / f"format-{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in makers.items():
        if not (folder / f"{name}.json").exists():
            jf.save(make(), folder / f"{name}.json")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_missing()
