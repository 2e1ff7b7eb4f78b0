import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import learners, online
from jaxfilter.streaming import state as online_state
from jaxfilter.streaming import steps
from tests.filters.cases import all_cases
from tests.reference import textbook_kalman

KEY = jax.random.key(3)
LEVEL = jf.models.LocalLevel(1.0, 0.5)
Y = np.array([np.nan, np.nan, 3.1, 2.2, np.nan, 4.0, 3.4, 2.5])
NOISY = jf.models.ScalarLinear(0.5, 0.8, 0.7, 1.0)
PRIORS = {"phi": dist.Normal(0.7, 0.2)}
FIXED = ("intercept", "state_scale", "noise_scale")
SLOW = pytest.mark.slow


def feed(stream, values, path=None, at=None):
    """Every state along the way, with a save and a load before the observation `at`."""
    states = []
    for time, value in enumerate(values):
        if time == at:
            jf.save(stream, path)
            stream = jf.load(path)
        stream = stream.update(value)
        states.append(stream)
    return states


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def filters():
    quick = (jf.filters.Kalman, jf.filters.Bootstrap)
    methods = {type(case.method): case.method for case in all_cases() if case.rewritten is None}
    methods = {cls: method for cls, method in methods.items() if cls.__name__ in jf.filters.__all__}
    return [
        pytest.param(m, id=cls.__name__, marks=() if cls in quick else SLOW) for cls, m in methods.items()
    ]


@pytest.mark.parametrize("method", filters())
def test_one_at_a_time_with_a_save_gives_the_batch_result_from_a_flat_start(method, tmp_path):
    batch = jf.filter(LEVEL, Y, method, key=KEY)
    states = feed(online(LEVEL, method=method, key=KEY), Y, tmp_path / "state.json", 4)
    assert_close([s.increment for s in states], batch.increments)
    assert_close([s.variance for s in states], batch.variance)
    assert_close([s.mean for s in states[2:]], batch.mean[2:])
    assert_close(states[-1].log_likelihood, batch.log_likelihood)


@pytest.mark.parametrize(
    "method",
    [
        learners.ParticleLearning(64),
        pytest.param(learners.Storvik(64, look_ahead=True), marks=SLOW),
        pytest.param(learners.SMC2(32, ess_threshold=1.0, num_moves=1), marks=SLOW),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_learner_gives_the_batch_result(method, tmp_path, monkeypatch):
    monkeypatch.setattr(online_state, "_FIRST_ROOM", len(Y))
    batch = jf.learn(NOISY, Y, method, key=KEY, priors=PRIORS, fixed=FIXED)
    states = feed(
        online(NOISY, method=method, key=KEY, priors=PRIORS, fixed=FIXED), Y, tmp_path / "s.json", 4
    )
    assert_close([s.increment for s in states], batch.increments)
    assert_close([s.mean for s in states], batch.state.mean)
    assert_close([s.ess for s in states], batch.ess)
    assert_close([s.params["phi"].mean for s in states], batch.params["phi"].mean)
    assert_close(states[-1].log_likelihood, batch.log_marginal_likelihood)


@SLOW
def test_smc2_makes_room_for_more_data(tmp_path, monkeypatch):
    monkeypatch.setattr(online_state, "_FIRST_ROOM", 2)
    method, arguments = learners.SMC2(32, ess_threshold=1.0), {"key": KEY, "priors": PRIORS, "fixed": FIXED}
    last = feed(online(NOISY, Y[:3], method, **arguments), Y[3:], tmp_path / "state.json", 2)[-1]
    batch = jf.learn(NOISY, Y, method, **arguments)
    assert_close(last.log_likelihood, batch.log_marginal_likelihood)
    assert_close(last.quantile(0.3), batch.state.quantile(0.3)[-1])


def test_a_learners_forecast_mixes_over_its_parameters():
    stream = online(NOISY, method=learners.ParticleLearning(64), key=KEY, priors=PRIORS, fixed=FIXED)
    stream = feed(stream, Y)[-1]
    phi, x = map(np.asarray, (stream._progress.state.params["phi"], stream._progress.state.particles.x))
    forecast = stream.forecast(1)
    assert_close(forecast.mean[0], np.mean(0.5 + phi * x))
    assert_close(forecast.variance[0], np.var(phi * x) + 0.7**2 + 1)


def test_it_resumes_in_another_process(tmp_path):
    method = jf.filters.Bootstrap(512)
    jf.save(feed(online(LEVEL, method=method, key=KEY), Y[:5])[-1], tmp_path / "state.json")
    script = (
        "import sys, jax, jaxfilter as jf; jax.config.update('jax_enable_x64', True)\n"
        "jax.config.update('jax_disable_most_optimizations', True); stream = jf.load(sys.argv[1])\n"
        f"for y in {Y[5:].tolist()}: stream = stream.update(y)\n"
        "print(float(stream.log_likelihood))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "state.json"], capture_output=True, check=True
    )
    assert_close(float(done.stdout), jf.filter(LEVEL, Y, method, key=KEY).log_likelihood)


def test_vectors_partly_missing_and_inputs_agree_with_the_textbook(tmp_path):
    eye, loading = np.eye(2), np.array([[1.0], [-1.0]])
    model = jf.models.LinearGaussian(
        0.8 * eye, eye, eye + 0.5, eye, np.zeros(2), eye, observation_inputs=loading
    )
    y = np.array([[np.nan, 1.0], [0.5, 0.2], [np.nan, np.nan], [2.0, np.nan], [1.0, 1.5]])
    u = np.array([[0.5], [1.0], [2.0], [0.0], [-1.0]])
    stream = online(model, y[:2], inputs=u[:2]).update(None, inputs=[2])
    jf.save(stream, tmp_path / "state.json")
    stream = jf.load(tmp_path / "state.json").update(y[3], inputs=u[3]).update([1, 1.5], inputs=[-1.0])
    exact = textbook_kalman(y, np.zeros(2), eye, 0.8 * eye, eye, eye + 0.5, eye, None, u @ loading.T)
    assert_close(stream.log_likelihood, exact.log_likelihood)
    assert_close(stream.quantile([0.1])[0], stats.norm.ppf(0.1, exact.mean[-1], exact.variance[-1] ** 0.5))
    forecast = stream.forecast(1, future_inputs=[[3.0]])
    assert_close(forecast.mean[0], 0.8 * (eye + 0.5) @ exact.mean[-1] + 3 * loading[:, 0])
    assert list(forecast.index) == [5]
    for wrong in (None, [1.0, 2.0]):
        with pytest.raises(ValueError, match="like the earlier inputs"):
            stream.update(y[1], inputs=wrong)


def test_no_update_after_the_second_compiles_or_grows(tmp_path, monkeypatch):
    stream = online(LEVEL).update(1.0).update(2.0)
    jf.save(stream, tmp_path / "state.json")
    loaded, shapes = jf.load(tmp_path / "state.json"), jax.tree.map(np.shape, stream)
    monkeypatch.setattr(steps, "judge", lambda *_: pytest.fail("traced again"))
    for value in (3, np.float32(1), jnp.array(2.0), [1.5], np.nan, None, True):
        stream, loaded = stream.update(value), loaded.update(value)
    assert jax.tree.map(np.shape, stream) == shapes
    assert stream.length == 9


def test_a_failure_leaves_the_state_as_it_was():
    stream = online(LEVEL).update(1.0).update(2.0)
    with pytest.raises(jf.FilterError, match=r"index 2.*unchanged"):
        stream.update(1e200)
    with pytest.raises(ValueError, match="infinite"):
        stream.update(np.inf)
    assert_close(stream.update(2.5).log_likelihood, jf.log_likelihood(LEVEL, [1.0, 2.0, 2.5]))
    failed = jax.jit(lambda stream: stream.update(1e200).update(1.0))(stream)
    assert (failed.status.time, failed.log_likelihood, np.isnan(failed.mean)) == (2, -np.inf, True)


def test_it_works_under_scan_grad_and_vmap():
    def run(model, y):
        return jax.lax.scan(lambda s, value: (s.update(value), None), online(model).update(y[0]), y[1:])[0]

    found = jax.jit(jax.grad(lambda model: run(model, jnp.asarray(Y)).log_likelihood))(LEVEL)
    step = 1e-5
    up, down = (jf.filter(LEVEL.replace(level_scale=0.5 + d), Y, jf.filters.Kalman()) for d in (step, -step))
    assert found.level_scale == pytest.approx(
        float(up.log_likelihood - down.log_likelihood) / (2 * step), rel=1e-6
    )
    both = jax.jit(jax.vmap(run, (None, 0)))(LEVEL, jnp.stack([Y, Y + 1]))
    assert_close(both.mean[1] - both.mean[0], 1.0)
    with pytest.raises(ValueError, match="batch"):
        both.update(1.0)


def test_a_long_sum_in_float32_keeps_adding_up(float32):
    count = 200_000
    model = jf.models.LinearGaussian(0.0, 0.5, 1.0, 0.5, 0.0, 0.5)
    stream = jax.lax.fori_loop(1, count, lambda _, s: s.update(jnp.ones(())), online(model).update(1.0))
    assert stream.log_likelihood == pytest.approx(count * stats.norm.logpdf(1.0), rel=1e-6)


def test_a_stored_state_is_checked_against_its_filter(tmp_path):
    path = tmp_path / "state.json"
    jf.save(online(LEVEL).update(1.0), path)
    with jax.enable_x64(False), pytest.warns(jf.FilterWarning, match="saved in float64"):
        assert jf.load(path).length == 1
    document = json.loads(path.read_text())
    document["content"]["fields"]["arrays"]["dict"]["state.covariance"]["shape"] = [1]
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"damaged.*'state.covariance' has shape"):
        jf.load(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: online(LEVEL).mean, "before the first observation"),
        (lambda: online(LEVEL).update([1.0, 2.0]), "one observation"),
        (lambda: online(LEVEL).update("1"), "real numbers"),
        (lambda: online(LEVEL).update(1.0).params, "learns no parameters"),
        (lambda: online(LEVEL, jf.filters.Kalman()), "method=Kalman"),
        (lambda: online(LEVEL, method=jf.filters.Bootstrap()), "needs a key"),
        (lambda: online(LEVEL, method=learners.SMC2(), key=KEY), "needs priors"),
        (lambda: online(LEVEL, priors={}, key=KEY), "No prior for noise_scale"),
        (lambda: online(LEVEL, fixed="noise_scale"), "fixed needs priors"),
        (lambda: online(LEVEL, inputs=[1.0]), "inputs go with y"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
