"""Particle filters say so when their error is whole log points, though no single step's weights show it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import run
from jaxfilter.filters import Auxiliary, Bootstrap, Continuous, Kalman, MixtureKalman, Whisker
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.setup import estimation_problem
from tests.reference import NoisyAR, keys

slow = pytest.mark.slow
NOISE = np.random.default_rng(0).normal(size=200)
SHIFTED = NOISE + 2 * (np.arange(200) > 100)


@eqx.filter_jit
def runs(model, y, method, many_keys):
    def one(key):
        found = run(prepare(model, y, method, key, None))
        return found.log_likelihood, found.status.warning, found.state

    return jax.lax.map(one, many_keys)


@pytest.mark.parametrize(
    "method",
    [
        Bootstrap(),
        pytest.param(Continuous(), marks=slow),
        pytest.param(Auxiliary(), marks=slow),
        pytest.param(Whisker(), marks=slow),
    ],
    ids=repr,
)
def test_a_level_too_slow_for_its_data_is_doubted_and_one_that_keeps_up_is_not(method):
    for scale, y, sound in [
        (0.02, SHIFTED, False),
        (0.0, SHIFTED, False),
        (0.5, SHIFTED, True),
        (0.02, NOISE, True),
    ]:
        model = jf.models.LocalLevel(1.0, scale)
        values, doubts, _ = runs(model, y, method, keys(4))
        errors = np.abs(values - jf.log_likelihood(model, y, Kalman()))
        assert np.all(errors < 1) if sound else np.median(errors) > 1
        assert np.all((doubts == 0) == sound)


@pytest.mark.parametrize(
    "method",
    [
        Bootstrap(128),
        pytest.param(Bootstrap(128, resampling="multinomial"), marks=slow),
        pytest.param(Bootstrap(128, resampling="residual", ess_threshold=0.5), marks=slow),
        pytest.param(Auxiliary(128, adaptation="generic"), marks=slow),
    ],
    ids=repr,
)
def test_one_run_estimates_the_variance_between_keys(method):
    count, model = 200, NoisyAR()
    values, _, state = runs(model, model.draw(100), method, keys(count))
    estimates = np.asarray(state.record.variance)
    error = np.hypot(np.var(values) * np.sqrt(2 / count), estimates.std() / np.sqrt(count))
    assert abs(estimates.mean() - np.var(values)) < 4 * error


@slow
def test_a_long_series_is_doubted_until_there_are_particles_enough():
    model = jf.models.PoissonCounts(0.7, 0.3, 4.0)
    y = jf.simulate(model, 1000, key=keys(1)[0]).observations
    values, doubts, _ = runs(model, y, Bootstrap(48), keys(16))
    assert np.std(values) > 2
    assert np.all(doubts != 0)
    assert np.any(doubts == Code.NOISY_LIKELIHOOD)
    assert not np.any(runs(model, y, Bootstrap(4096), keys(4))[1])


class UnknownNoise(jf.LatentMarkov):
    """A level whose noise has a log scale with steps of this size."""

    step: float = jf.param(jf.non_negative)

    def latent_initial(self):
        return dist.Normal(0.0, 1.0)

    def latent_transition(self, z, u):
        return dist.Normal(z, self.step)

    def linear_initial(self):
        return dist.Normal(0.0, 1.0)

    def transition_given(self, x, z, u):
        return dist.Normal(0.5 * x, 0.1)

    def observation_given(self, x, z, u):
        return dist.Normal(x, jnp.exp(z))


@slow
def test_a_frozen_latent_variable_is_doubted_and_a_moving_one_is_not():
    y, method = NOISE * np.where(np.arange(200) < 100, 1.0, 3.0), MixtureKalman(512)
    values, doubts, _ = runs(UnknownNoise(0.0), y, method, keys(8))
    assert np.std(values) > 1
    assert np.all(np.isin(doubts, [Code.FEW_LINEAGES, Code.BEYOND_PARTICLES]))
    assert not np.any(runs(UnknownNoise(0.3), y, method, keys(8))[1])


@slow
def test_a_stream_doubts_when_the_batch_does_and_across_a_file(tmp_path):
    model, method, key = jf.models.LocalLevel(1.0, 0.0), Bootstrap(256), keys(1)[0]
    with pytest.warns(jf.FilterWarning, match="handful|outermost"):
        batch = jf.filter(model, SHIFTED, method, key=key).status
    time = int(batch.warning_time)
    jf.save(jf.online(model, SHIFTED[: time - 5], method, key=key), tmp_path / "stream.json")
    stream = jf.load(tmp_path / "stream.json")
    for value in SHIFTED[time - 5 : time]:
        stream = stream.update(value)
    with pytest.warns(jf.FilterWarning, match=f"index {time} "):
        stream.update(SHIFTED[time])


@slow
@pytest.mark.parametrize("learner", [jf.learners.ParticleLearning, jf.learners.Storvik])
def test_a_learner_with_too_few_particles_says_so(learner):
    model = jf.models.ScalarLinear(0.1, 0.7, 0.6, 1.0)
    y = jf.simulate(model, 600, key=keys(1)[0]).observations
    free = list(model.params)[1]
    settings = {"priors": {free: dist.Uniform(-1.0, 1.0)}, "fixed": [n for n in model.params if n != free]}

    def learnt(count, many_keys):
        found = jax.jit(jax.vmap(lambda key: jf.learn(model, y, learner(count), key=key, **settings)))(
            many_keys
        )
        return found.log_marginal_likelihood, found.status.warning

    values, doubts = learnt(24, keys(16))
    assert np.std(values) > 1
    assert np.all(doubts != 0)
    assert not np.any(learnt(4096, keys(2))[1])


class Mirrored(jf.Model):
    """Two coordinates that hardly move, seen by their product: the state lies along two curved ridges."""

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return dist.Normal(x, 0.0)

    def observation(self, x, u):
        return dist.Normal(x[0] * x[1], 1.0)


@slow
def test_transport_that_blurs_a_curved_state_is_doubted_and_the_remedy_works():
    y, nodes = 1.5 + NOISE[:40], np.linspace(-6, 6, 601)
    prior = stats.norm.logpdf(nodes) + np.log(nodes[1] - nodes[0])
    fits = sum(stats.norm.logpdf(value, np.outer(nodes, nodes)) for value in y)
    exact = special.logsumexp(np.add.outer(prior, prior) + fits)
    values, doubts, _ = runs(Mirrored(), y, Continuous(), keys(8))
    assert abs(np.mean(values) - exact) > 0.3
    assert np.all(doubts[np.abs(values - exact) > 0.5] == Code.TRANSPORT_BIAS)
    values, doubts, _ = runs(Mirrored(), y, Bootstrap(16384), keys(8))
    assert abs(np.mean(values) - exact) < 5 * np.std(values) / np.sqrt(7)
    assert not np.any(doubts)


def test_a_filter_that_borrows_a_first_step_gets_plain_particles():
    class Borrowing(Bootstrap):
        def step(self, model, state, datum):
            return jf.extend.weigh(state.points, state.log_weights + datum.log_densities(model, state.points))

    model = jf.models.LocalLevel(1.0, 0.0)
    state = jax.eval_shape(lambda: runs(model, NOISE, Borrowing(64), keys(1)))[2]
    assert type(state) is jf.extend.Particles


def level_cases(*scales):
    return [jf.models.LocalLevel(1.0, scale) for scale in scales]


def stable_cases(*pairs):
    return [jf.models.StableLocalLevel(alpha, 0.0, 1.0, scale) for alpha, scale in pairs]


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("method", "models"),
    [
        (Bootstrap(1024), level_cases(0.03, 3.0, 8.0)),
        (Auxiliary(192), level_cases(0.3, 1.0, 8.0)),
        (Continuous(64), level_cases(0.3, 1.0, 4.0, 5.0)),
        (Continuous(256), stable_cases((1.9, 0.3), (1.7, 1.0), (1.3, 0.3))),
        (Whisker(64), stable_cases((1.9, 0.3), (1.7, 1.0), (1.1, 0.1))),
        (MixtureKalman(128), [jf.models.MartingaleLocalLevel(*p) for p in ((0.1, 0.05), (0.02, 0.02))]),
        (MixtureKalman(1024), [jf.models.MartingaleLocalLevel(*p) for p in ((0.1, 0.05), (0.02, 0.02))]),
    ],
    ids=lambda value: repr(value) if isinstance(value, jf.Filter) else "",
)
def test_a_spread_of_one_between_keys_is_told_and_one_well_below_is_not(method, models):
    judged = 0
    for model in models:
        y = jf.simulate(model, 400, key=jax.random.key(0)).observations
        values, doubts, _ = runs(model, y, method, keys(32))
        spread, share = np.std(values, ddof=1), np.mean(doubts != 0)
        # A handful of ancestors is told for its own sake, whatever the spread.
        alarms = np.mean(~np.isin(doubts, [Code.OK, Code.FEW_LINEAGES]))
        assert share >= 0.8 if spread >= 1 else alarms <= 0.2 or spread > 0.35
        judged += not 0.35 < spread < 1
    assert judged


@slow
def test_a_result_states_its_error():
    model = NoisyAR()
    y, exact = model.draw(100), jf.log_likelihood(model, model.draw(100), Kalman())
    found = jax.jit(jax.vmap(lambda key: jf.filter(model, y, Bootstrap(256), key=key, keep_beliefs=False)))(
        keys(64)
    )
    scores = (found.log_likelihood - exact) / found.log_likelihood_error
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * 64)


@slow
@pytest.mark.filterwarnings("ignore:Monte Carlo error")
def test_a_fit_keeps_watch_only_where_it_reads_the_status_and_still_doubts(monkeypatch):
    watched, found = [], Continuous._first_record
    monkeypatch.setattr(Continuous, "_first_record", lambda *args: watched.append(True) or found(*args))
    model, method, key = jf.models.LocalLevel(1.0, 0.02), Continuous(300), keys(1)[0]
    objective = Objective(*estimation_problem(model, SHIFTED, method, key, None, "level_scale"))
    point = objective(np.zeros(1))
    assert not watched
    assert point.status.warning == Code.BEYOND_PARTICLES
    with pytest.warns(jf.FitWarning, match="outermost"):
        jf.fit(model, SHIFTED, method, key=key, fixed="level_scale")
