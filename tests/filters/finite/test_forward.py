"""The forward filter, against sums over every path and against statsmodels."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.smoothing import _smooth
from tests.reference import central_score

Y = np.array([0.2, np.nan, 2.5, 1.1, 4.0, -0.5])
U = np.array([0.0, 1.0, -1.0, 0.5, 2.0, -2.0])
KEY = jax.random.key(0)


class Cycle(jf.Model):
    """Three states in a ring that cannot be run backwards. An input holds the chain where it is."""

    pull: float = jf.param(default=0.7)
    gap: float = jf.param(default=1.5)
    first: float = jf.param(jf.interval(0, 1), default=0.6)

    def initial(self):
        return dist.Categorical(probs=jnp.array([self.first, 1 - self.first, 0.0]))

    def transition(self, x, u):
        stay = jax.nn.sigmoid(self.pull * u)
        return dist.Categorical(
            probs=stay * (jnp.arange(3) == x) + (1 - stay) * (jnp.arange(3) == (x + 1) % 3)
        )

    def observation(self, x, u):
        return dist.Normal(self.gap * x, 1.0)

    def every_path(self, y, u):
        stay = special.expit(self.pull * u)
        return every_path(
            y,
            [self.first, 1 - self.first, 0],
            [p * np.eye(3) + (1 - p) * np.roll(np.eye(3), 1, axis=1) for p in stay],
            lambda value: stats.norm.logpdf(value, self.gap * np.arange(3)),
        )


def every_path(y, first, matrices, densities):
    """All sequences of states, and the log of the joint density of each with the data."""
    paths = np.array(list(itertools.product(range(len(first)), repeat=len(y))))
    with np.errstate(divide="ignore"):
        logs = np.log(first)[paths[:, 0]]
        for t, value in enumerate(y):
            logs = logs + (np.log(matrices[t])[paths[:, t - 1], paths[:, t]] if t else 0)
            logs = logs + (0 if np.isnan(value) else densities(value)[paths[:, t]])
    return paths, logs


def chances(paths, logs):
    return np.tensordot(special.softmax(logs), paths[:, :, None] == np.arange(paths.max() + 1), 1)


def test_it_is_the_default_and_filters_exactly_with_no_key():
    result = jf.filter(Cycle(), pd.Series(Y), inputs=U)
    assert result.method == jf.filters.Forward()
    assert result.log_likelihood == pytest.approx(special.logsumexp(Cycle().every_path(Y, U)[1]), abs=1e-12)
    expected = np.array([chances(*Cycle().every_path(Y[:n], U))[-1] for n in range(1, len(Y) + 1)])
    np.testing.assert_allclose(result.probabilities(), expected, atol=1e-12)
    table = result.to_frame(1 - 1e-12)
    np.testing.assert_allclose(table.filter(like="probability"), expected, atol=1e-12)
    assert table["upper"].iloc[0] == 1
    with pytest.raises(ValueError, match="comes from smooth"):
        result.most_likely_path  # noqa: B018
    with pytest.raises(ValueError, match="variable"):
        result.probabilities(1)


def test_impossible_moves_gaps_and_inputs_leave_the_score_exact():
    score = jax.grad(jf.log_likelihood)(Cycle(), Y, inputs=U)
    expected = central_score(lambda model: special.logsumexp(model.every_path(Y, U)[1]), Cycle())
    np.testing.assert_allclose(list(score.params.values()), expected, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_are_exact_too():
    def exact(pull, gap):
        return special.logsumexp(Cycle(pull, gap).every_path(Y, U)[1])

    found = jax.hessian(lambda v: jf.log_likelihood(Cycle(v[0], v[1]), Y, inputs=U))(jnp.array([0.7, 1.5]))
    fine, coarse = (approx_hess(np.array([0.7, 1.5]), lambda v: exact(*v), step) for step in (1e-3, 2e-3))
    expected = (4 * fine - coarse) / 3
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("padding", [pytest.param(0, marks=pytest.mark.slow), 3])
def test_smoothing_the_best_path_and_drawn_paths(padding):
    count, (paths, logs) = 20_000, Cycle().every_path(Y, U)
    problem = prepare(Cycle(), np.append(Y, [9.0] * padding), None, None, np.append(U, [-9.0] * padding))
    if padding:
        problem = eqx.tree_at(lambda p: p.length, problem, jnp.array(len(Y)), is_leaf=lambda x: x is None)
    result = _smooth(problem, problem.method.smoothers[0].run, count, KEY, True)
    np.testing.assert_allclose(result.probabilities()[: len(Y)], chances(paths, logs), atol=1e-12)
    np.testing.assert_array_equal(result.most_likely_path[: len(Y)], paths[logs.argmax()])
    drawn = np.bincount(np.ravel_multi_index(result.paths[:, : len(Y)].T, [3] * len(Y)), minlength=len(paths))
    low, high = stats.binom.interval(1 - 1e-4 / len(paths), count, special.softmax(logs))
    assert np.all((low <= drawn) & (drawn <= high))


@pytest.mark.slow
def test_forecasts_residuals_and_a_stored_stream_are_exact(tmp_path):
    future, model = np.array([1.0, -1.0]), Cycle()
    expected = chances(*model.every_path(np.append(Y, [np.nan] * 2), np.append(U, future)))[-2:]
    jf.save(jf.online(model, Y[:-1], inputs=U[:-1]), tmp_path / "stream.json")
    stream = jf.load(tmp_path / "stream.json", classes=Cycle).update(Y[-1], inputs=U[-1])
    np.testing.assert_allclose(stream.probabilities(), chances(*model.every_path(Y, U))[-1], atol=1e-12)
    locs = 1.5 * np.arange(3)
    for ahead in (
        jf.forecast(model, Y, inputs=U, horizon=2, future_inputs=future),
        stream.forecast(2, future_inputs=future),
    ):
        np.testing.assert_allclose(ahead.probabilities(), expected, atol=1e-12)
        np.testing.assert_allclose(ahead.mean, expected @ locs, atol=1e-12)
        np.testing.assert_allclose(ahead.cdf(1.0), expected @ stats.norm.cdf(1.0, locs), atol=1e-12)
    with jax.numpy_rank_promotion("allow"):  # The density of Categorical needs that.
        np.testing.assert_allclose(np.exp(ahead.states.log_prob(np.arange(3)[None])), expected, atol=1e-12)

    predicted = [chances(*model.every_path(np.append(Y[:t], np.nan), U))[-1] for t in range(len(Y))]
    pit = np.sum(predicted * stats.norm.cdf(Y[:, None], locs), axis=1)
    np.testing.assert_allclose(jf.diagnostics.residuals(model, Y, inputs=U).pit, pit, atol=1e-12)


class Chain(jf.Model):
    """Any first state and transition, seen through the sum of the state."""

    first: object = eqx.field(static=True)
    move: object = eqx.field(static=True)
    chance: float = jf.param(jf.interval(0, 1), default=0.3)

    def initial(self):
        return self.first(self.chance)

    def transition(self, x, u):
        return self.move(self.chance, x)

    def observation(self, x, u):
        return dist.Normal(
            sum(jnp.sum(part * (1.0 + jnp.arange(part.size))) for part in jax.tree.leaves(x)), 1.0
        )


def flip(p):
    return np.array([[1 - p, p], [p, 1 - p]])


def flips(p, x):
    return jnp.where(x > 0, 1 - p, p)


def two(p):
    return np.array([1 - p, p])


# The model's two laws; then the first probabilities, the matrix and the mean in each state.
FAMILIES = {
    "bernoulli": (
        lambda p: dist.Bernoulli(logits=jax.scipy.special.logit(p)),
        lambda p, x: dist.Bernoulli(probs=jnp.where(x == 1, 1.0, p)),
        lambda p: (two(p), [two(p), [0, 1]], [0, 1]),
    ),
    "vector": (
        lambda p: dist.Bernoulli(probs=jnp.array([p, 0.5])),
        lambda p, x: dist.Bernoulli(probs=flips(jnp.array([p, 0.1]), x)),
        lambda p: (np.kron(two(p), two(0.5)), np.kron(flip(p), flip(0.1)), [0, 2, 1, 3]),
    ),
    "named": (
        lambda p: {"a": dist.Bernoulli(probs=p), "b": dist.Categorical(logits=[0.0, 0.0])},
        lambda p, x: {
            "a": dist.Bernoulli(probs=flips(p, x["a"])),
            "b": dist.Categorical(probs=jnp.asarray(flip(0.1))[x["b"]]),
        },
        lambda p: (np.kron(two(p), two(0.5)), np.kron(flip(p), flip(0.1)), [0, 1, 1, 2]),
    ),
    "one-hot": (
        lambda p: dist.OneHotCategorical(probs=jnp.array([1 - p, p])),
        lambda p, x: dist.OneHotCategorical(probs=x @ jnp.array([[1 - p, p], [p, 1 - p]])),
        lambda p: (two(p), flip(p), [1, 2]),
    ),
    "binomial": (
        lambda p: dist.Binomial(2, probs=p),
        lambda p, x: dist.Binomial(2, probs=p * x / 2),
        lambda p: (
            stats.binom.pmf([0, 1, 2], 2, p),
            stats.binom.pmf([0, 1, 2], 2, [[0], [p / 2], [p]]),
            [0, 1, 2],
        ),
    ),
    "levels": (
        lambda p: dist.FiniteDiscrete(jnp.array([-p, 2 * p]), probs=[0.5, 0.5]),
        lambda p, x: dist.FiniteDiscrete(
            jnp.array([-p, 2 * p]), probs=jnp.array([1 - flips(p, x), flips(p, x)])
        ),
        lambda p: (two(0.5), flip(p), [-p, 2 * p]),
    ),
    "signs": (
        lambda p: dist.Shifted(dist.Bernoulli(probs=p), -1, 2),
        lambda p, x: dist.Shifted(dist.Bernoulli(probs=flips(p, x)), -1, 2),
        lambda p: (two(p), flip(p), [-1, 1]),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "bernoulli")) for name in FAMILIES]
)
def test_other_finite_families(name):
    def exact(model):
        first, matrix, locs = FAMILIES[name][2](model.chance)
        return special.logsumexp(
            every_path(Y, first, [matrix] * len(Y), lambda y: stats.norm.logpdf(y, locs))[1]
        )

    model = Chain(*FAMILIES[name][:2])
    value, score = jax.value_and_grad(jf.log_likelihood)(model, Y)
    np.testing.assert_allclose([value, score.chance], [exact(model), *central_score(exact, model)], atol=1e-7)


@pytest.mark.parametrize(
    "move",
    [
        lambda p, x: dist.FiniteDiscrete(x + jnp.array([0.0, 1.0]), probs=[0.5, 0.5]),
        lambda p, x: dist.Binomial(x, probs=p),
        lambda p, x: dist.Poisson(p + x),
    ],
)
def test_a_state_that_wanders_is_left_to_particles(move):
    with pytest.raises(ValueError, match=r"finitely many values.*Filters that can: Bootstrap"):
        jf.filter(Chain(lambda p: dist.Binomial(1, probs=p), move), Y, jf.filters.Forward())


def test_rows_that_do_not_sum_to_one_fail_with_their_cause():
    matrix = jnp.array([[0.9, 0.3], [0.1, 0.7]])
    model = Chain(lambda p: dist.Bernoulli(probs=p), lambda p, x: dist.Categorical(probs=matrix[x]))
    with pytest.warns(jf.FilterWarning, match="index 1 .* do not sum to one"):
        result = jf.smooth(model, Y)
    assert result.log_likelihood == -np.inf
    assert np.isnan(result.probabilities()).all()
    assert np.all(result.most_likely_path == -1)


class Break(jf.Model):
    rate: float = jf.param(jf.positive, default=3.0)

    def initial(self):
        return dist.Bernoulli(probs=0.0)

    def transition(self, x, u):
        return dist.Bernoulli(probs=jnp.where(x == 1, 1.0, 0.1))

    def observation(self, x, u):
        return dist.Poisson(jnp.array([self.rate, 0.0])[x])


def test_a_state_too_unlikely_for_a_float_comes_back_and_one_that_rules_the_data_out_has_a_score():
    y = np.append(np.zeros(400), 2.0)
    value, score = jax.value_and_grad(jf.log_likelihood)(Break(), y)
    assert value == pytest.approx(stats.poisson.logpmf(y, 3.0).sum() + 400 * np.log(0.9), abs=1e-8)
    assert score.rate == pytest.approx(2 / 3 - 401, abs=1e-8)


class Hamilton(jf.Model):
    """His model of output, with the last five regimes as the digits of one number."""

    matrix: jax.Array = jf.param(jf.transition_matrix)
    mean: jax.Array = jf.param()
    scale: float = jf.param(jf.positive)
    ar: jax.Array = jf.param()

    def initial(self):
        digits = (np.arange(32)[:, None] >> np.arange(5)[None]) & 1
        moves = self.matrix[digits[:, 1:], digits[:, :-1]].prod(axis=1)
        return dist.Categorical(probs=jf.stationary_probabilities(self.matrix)[digits[:, 4]] * moves)

    def transition(self, x, u):
        return dist.Categorical(probs=jnp.zeros(32).at[2 * x % 32 + jnp.arange(2)].set(self.matrix[x % 2]))

    def observation(self, x, u):
        means = self.mean[(x >> jnp.arange(5)) & 1]
        return dist.Normal(means[0] + self.ar @ (u - means[1:]), self.scale)


@pytest.mark.slow
def test_hamiltons_estimates():
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    lags = np.column_stack([rgnp[4 - k : -k] for k in (1, 2, 3, 4)])
    fit = jf.fit(Hamilton(flip(0.2), [-0.5, 1.0], 1.0, np.zeros(4)), rgnp[4:], inputs=lags)
    assert (fit.log_likelihood, fit.notes) == (pytest.approx(-181.26339, abs=1e-5), ())
    found = [*np.diagonal(fit.model.matrix), *fit.model.mean, fit.model.scale]
    np.testing.assert_allclose(found, [0.7547, 0.9041, -0.3588, 1.1635, 0.7690], atol=1e-4)
