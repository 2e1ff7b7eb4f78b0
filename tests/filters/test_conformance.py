"""What every filter must do. To add a filter, list it in a module of `cases`.

Tests share shapes, and so compiled code: each filter is compiled about ten times.
"""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import filters
from jaxfilter.core.structure import describe
from jaxfilter.inference.selection import obstacle
from tests.feedback_models import Echo, echo_series
from tests.filters.cases import Case, all_cases
from tests.gaussian_process import Reverting, uneven
from tests.reference import (
    NoisyAR,
    assert_mean_close,
    central_score,
    fine_grid,
    keys,
    textbook_kalman,
    two_gauges,
)

LENGTH, REPLICATIONS = 20, 32
CASES = all_cases()

# These compile slowly, or share their code with another. Of their tests that each compile one more program,
# only `make test-all` runs all.
COSTLY = {
    "Auxiliary",
    "EIS",
    "EnsembleKalman",
    "ErrorGrid",
    "Forward",
    "GaussianSum",
    "Kim",
    "Laplace",
    "RobustKalman",
    "UnscentedKalman",
    "Whisker",
}
one_more_program = pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (type(case.method).__name__ in COSTLY)) for case in CASES],
    ids=lambda case: repr(case.method),
)


@pytest.fixture(scope="module", params=CASES, ids=lambda case: repr(case.method))
def case(request):
    return request.param


def test_every_filter_has_a_case_and_needs_no_arguments():
    classes = {getattr(filters, name) for name in filters.__all__}
    assert {type(case.method) for case in CASES} >= classes
    assert all(isinstance(cls(), jf.Filter) for cls in classes)


def replications(case):
    return REPLICATIONS if case.method.random else 1


@eqx.filter_jit
def filter_each_key(model, y, method, inputs, many_keys):
    def one(key):
        result = jf.filter(model, y, method, key=key, inputs=inputs)
        return result, result.quantile(jnp.array([0.25, 0.5, 0.75]))

    return jax.vmap(one)(many_keys)


@eqx.filter_jit
def score_each(models, series, method, many_keys):
    def one(model, y, key):
        value, score = jax.value_and_grad(jf.log_likelihood)(model, y, method, key=key)
        return value, jnp.stack(list(score.params.values()))

    return jax.vmap(one)(models, series, many_keys)


def run(case, model, y, inputs=None):
    model = jax.tree.map(jnp.asarray, jax.tree.map(np.asarray, model))
    if isinstance(model, NoisyAR) and inputs is None:
        inputs = {"state": np.zeros(len(y)), "observation": np.zeros(len(y))}
    return filter_each_key(case.form(model), y, case.method, inputs, keys(replications(case)))


def assert_agrees(case, draws, exact, scale=1.0, rounding=0.0, looseness=1.0):
    draws, exact = np.asarray(draws, float) / scale, np.asarray(exact) / scale
    if not case.method.random:
        np.testing.assert_allclose(draws[0], exact, rtol=0, atol=case.accuracy * looseness + rounding)
        return
    deviation = draws.std(axis=0)
    assert np.all(deviation < case.accuracy * looseness)
    # A consistent estimate has a bias of a smaller order than its deviation.
    assert_mean_close(draws, exact, slack=deviation / 2 + rounding + case.quadrature * looseness + 1e-9)


def assert_matches(case, result, exact, scale=1.0, rounding=0.0):
    assert np.all(result.status.ok)
    np.testing.assert_allclose(result.increments.sum(axis=1), result.log_likelihood, rtol=1e-5)
    assert_agrees(case, result.log_likelihood, exact.log_likelihood, rounding=rounding)
    assert_agrees(case, result.increments, exact.increments, rounding=rounding)
    assert_agrees(case, result.mean, exact.mean, scale, rounding)
    assert_agrees(case, result.variance, exact.variance, scale**2, rounding)


def with_gaps(y, gaps):
    y = np.array(y)
    y[gaps] = np.nan
    return y


def test_agrees_with_the_exact_filter(case):
    model = NoisyAR()
    y = model.draw(LENGTH)
    (result, quartiles), exact = run(case, model, y), model.exact(y)
    assert_matches(case, result, exact)
    assert not np.any(result.status.warning)
    assert np.all(result.ess >= 1)
    assert type(result.method) is type(case.method)
    expected = stats.norm.ppf([[0.25, 0.5, 0.75]], exact.mean[:, None], np.sqrt(exact.variance)[:, None])
    # A quantile of a finite state is one of its nodes, which are 0.3 apart.
    assert_agrees(case, quartiles, expected, rounding=0.3 if case.rewritten else 1e-3)


@pytest.mark.parametrize("gaps", [[0], [LENGTH - 1], [0, 1, 2, 7, 8, 9, 10, 11, 18, 19]], ids=str)
def test_missing_values(case, gaps):
    model = NoisyAR()
    y = with_gaps(model.draw(LENGTH), gaps)
    result, _ = run(case, model, y)
    assert_matches(case, result, model.exact(y))
    assert np.all(result.increments[:, np.array(gaps)] == 0)


def test_inputs_act_at_their_own_time(case):
    model, rng = NoisyAR(), np.random.default_rng(1)
    inputs = {"state": 3 * rng.standard_normal(LENGTH), "observation": 3 * rng.standard_normal(LENGTH)}
    response = model.exact(np.full(LENGTH, np.nan), inputs).mean + inputs["observation"]
    y = model.draw(LENGTH) + response
    assert_matches(case, run(case, model, y, inputs)[0], model.exact(y, inputs))


@pytest.mark.parametrize(("centre", "scale"), [(1e6, 1.0), (0.0, 1e-6), (0.0, 1e6)])
def test_units_do_not_matter(case, centre, scale):
    model = NoisyAR(0.8, 0.6 * scale, 0.9 * scale, centre)
    y = model.draw(LENGTH)
    assert_matches(case, run(case, model, y)[0], model.exact(y), scale, rounding=1e-14 * centre)


def test_an_extreme_outlier_is_handled_exactly_or_with_a_warning(case):
    if case.rewritten:
        pytest.skip("No nodes reach so far. The tests of finite states have outliers of their own.")
    model = NoisyAR()
    y = model.draw(LENGTH)
    y[10] += 1000 * model.noise
    (result, _), exact = run(case, model, y), model.exact(y)
    assert np.all(result.status.ok)
    assert all(np.isfinite(part).all() for part in (result.log_likelihood, result.mean, result.variance))
    assert_agrees(case, result.mean[:, :10], exact.mean[:10])
    right = np.isclose(result.log_likelihood, exact.log_likelihood, rtol=1e-4)
    assert np.all(right | (result.status.warning_time == 10))


def test_traced_bad_values_give_minus_infinity_and_a_status(case):
    model = NoisyAR()
    y = model.draw(LENGTH)
    result, _ = run(case, model, np.where(np.arange(LENGTH) == 7, np.inf, y))
    assert np.all(result.log_likelihood == -np.inf)
    assert np.all(result.status.time == 7)
    assert "index 7 is infinite" in result.status.message
    result, _ = run(case, eqx.tree_at(lambda m: m.sigma, model, -0.5), y)
    assert np.all(result.log_likelihood == -np.inf)
    assert "outside its constraint" in result.status.message


@one_more_program
def test_one_observation(case):
    model, y = NoisyAR(), np.array([0.7])
    assert_matches(case, run(case, model, y)[0], model.exact(y))


def stacked(items, times):
    return jax.tree.map(lambda *leaves: jnp.repeat(jnp.stack(leaves).astype(float), times, axis=0), *items)


def check_scores(case, rounding):
    """Two models, each with its own series, mapped together with the keys."""
    models = [NoisyAR(), NoisyAR(-0.3, 1.0, 1.2)]
    series = [models[0].draw(LENGTH), with_gaps(models[1].draw(LENGTH, seed=2), [0, 5, 6, LENGTH - 1])]
    count = replications(case)
    values, scores = score_each(
        case.form(stacked(models, count)), stacked(series, count), case.method, keys(2 * count)
    )
    for i, (model, y) in enumerate(zip(models, series, strict=True)):
        rows = slice(i * count, (i + 1) * count)
        assert_agrees(case, values[rows], model.exact(y).log_likelihood, rounding=rounding)
        expected = central_score(lambda m, y=y: m.exact(y).log_likelihood, model)
        assert_agrees(case, scores[rows], expected, rounding=10 * rounding + 1e-7, looseness=20)
    return values, scores


def test_jit_grad_and_vmap_over_parameters_series_and_keys(case):
    values, scores = check_scores(case, rounding=0.0)
    assert values.dtype == scores.dtype == jnp.float64


class Curved(jf.Model):
    """Each parameter moves something that a filter linearises, searches for or lays its nodes by."""

    bend: float = jf.param(default=0.2)
    sigma: float = jf.param(jf.positive, default=0.4)
    noise: float = jf.param(jf.positive, default=0.5)

    def initial(self):
        return dist.Normal(0.5, 1.5 * self.sigma)

    def transition(self, x, u):
        return dist.Normal(0.9 * x - self.bend * jnp.sin(x), self.sigma)

    def observation(self, x, u):
        return dist.Normal(x + self.bend * jnp.cos(x) / 2, self.noise)


class HeavyLevel(jf.Model):
    noise: float = jf.param(jf.positive, default=0.9)
    sigma: float = jf.param(jf.positive, default=0.6)

    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Normal(x, self.sigma)

    def observation(self, x, u):
        return dist.StudentT(8.0, x, self.noise)


TWICE_DIFFERENTIATED = {
    "linear": NoisyAR(),
    "curved": Curved(),
    "heavy": HeavyLevel(),
    "trend": jf.models.Structural(jf.components.Level(0.5), jf.components.Slope(0.2), jf.components.Noise()),
    "regimes": jf.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], intercept=[0.0, 1.0], scale=1.0),
}


def second_derivative_cases():
    methods = [case for case in CASES if not case.method.random] + [Case(filters.Laplace(num_draws=0), 0.0)]
    for case in methods:
        for name, model in TWICE_DIFFERENTIATED.items():
            if name == "linear" or not obstacle(case.method, describe(model)):
                quick = name == "linear" and type(case.method) is filters.Kalman and not case.method.parallel
                marks = [pytest.mark.slow] * (not quick)
                yield pytest.param(case, name, marks=marks, id=f"{case.method!r}-{name}")


@pytest.mark.parametrize(("case", "name"), list(second_derivative_cases()))
def test_the_second_derivative_is_the_change_in_the_gradient(case, name):
    model, y = TWICE_DIFFERENTIATED[name], with_gaps(NoisyAR().draw(12), [0, 5, 6])
    free = [label for label, value in model.params.items() if np.ndim(value) == 0]
    centre = np.array([model.params[label] for label in free])

    def log_likelihood(values):
        moved = model.replace(**dict(zip(free, values, strict=True)))
        return jf.log_likelihood(
            case.form(moved) if name == "linear" else moved, y, case.method, key=keys(1)[0]
        )

    # This is `jax.hessian`, which gives the gradient on the way.
    both = jax.jit(jax.jacfwd(lambda values: (jax.grad(log_likelihood)(values),) * 2, has_aux=True))
    step = 1e-2 if case.method.rough else 1e-4
    changes = [both(centre + move)[1] - both(centre - move)[1] for move in step * np.eye(len(free))]
    expected = np.array(changes).T / (2 * step)
    np.testing.assert_allclose(
        both(centre)[0], expected, atol=(step + case.accuracy) * np.abs(expected).max()
    )


class Networked(jf.Model):
    """A network that every filter can serve, since it has no activation."""

    net: eqx.nn.MLP = jf.param()
    noise: float = jf.param(jf.positive, default=0.8)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.net(x), 0.5)

    def observation(self, x, u):
        return dist.Normal(x, self.noise)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * (type(case.method) is not filters.Bootstrap))
        for case in CASES
    ],
    ids=lambda case: repr(case.method),
)
def test_jit_grad_and_vmap_nest_in_any_order_around_a_network(case):
    model = Networked(eqx.nn.MLP("scalar", "scalar", 4, 1, activation=lambda x: x, key=keys(1)[0]))
    series, many_keys = np.random.default_rng(0).normal(size=(2, 5)), keys(2)

    def one(model, y, key):
        return jf.log_likelihood(case.form(model), y, case.method, key=key)

    def total(model, each=one):
        return jax.vmap(lambda y, key: each(model, y, key))(series, many_keys).sum()

    scores = eqx.filter_jit(jax.vmap(lambda y, key: eqx.filter_grad(one)(model, y, key)))(series, many_keys)
    for found in (
        eqx.filter_jit(eqx.filter_grad(total))(model),
        eqx.filter_grad(total)(model, eqx.filter_jit(one)),
    ):
        for summed, each in zip(jax.tree.leaves(found), jax.tree.leaves(scores), strict=True):
            assert np.any(summed != 0)
            np.testing.assert_allclose(summed, each.sum(axis=0), rtol=1e-6, atol=1e-9)


@one_more_program
def test_float32(case, float32):
    values, scores = check_scores(case, rounding=1e-4)
    assert values.dtype == scores.dtype == jnp.float32


@one_more_program
def test_partly_missing_vectors(case):
    model, matrices = two_gauges(2 if case.vector_states else 1)
    y = np.random.default_rng(3).standard_normal((LENGTH, 2))
    if not case.vector_observations:
        with pytest.raises(ValueError, match=r"cannot serve.*Filters that can: Kalman"):
            jf.filter(model, y, case.method, key=keys(1)[0])
        return
    y[[0, 4, 5], 0] = y[[5, 9, LENGTH - 1], 1] = np.nan
    exact = textbook_kalman(y, *matrices)
    if not case.vector_states:
        exact = exact._replace(mean=exact.mean[:, 0], variance=exact.variance[:, 0])
        with pytest.raises(ValueError, match=r"cannot serve.*Filters that can: Kalman"):
            jf.filter(two_gauges(2)[0], y, case.method, key=keys(1)[0])
    assert_matches(case, run(case, model, y)[0], exact)


@one_more_program
def test_flat_prior_conditions_on_the_first_observation(case):
    model, y = jf.models.LocalLevel(0.9, 0.6), with_gaps(NoisyAR().draw(LENGTH) + 50, [0, 1, 6])
    if case.rewritten:
        pytest.skip("A finite state has no flat prior.")
    result, quartiles = run(case, model, y)
    exact = textbook_kalman(with_gaps(y[2:], [0]), y[2], 0.81, 1.0, 0.36, 1.0, 0.81)
    assert_agrees(case, result.log_likelihood, exact.log_likelihood)
    assert_agrees(case, result.mean[:, 2:], exact.mean[:, 0])
    assert np.all(result.increments[:, :3] == 0)
    assert np.all(result.variance[:, :2] == np.inf)
    assert np.all(quartiles[:, :2, 0] == -np.inf)


def test_new_values_do_not_retrace(case):
    traces = []

    class Counted(NoisyAR):
        def transition(self, x, u):
            traces.append(1)
            return super().transition(x, u)

    def trace(model, y):
        jax.eval_shape(lambda: jf.log_likelihood(case.form(model), y, case.method, key=keys(1)[0]))
        return len(traces)

    y = NoisyAR().draw(3)
    assert 0 < trace(Counted(), y) == trace(Counted(0.5, 1, np.float64(2.0), centre=0.3), y + 1)


def test_a_key_repeats_its_result_and_another_does_not(case):
    first, again = (run(case, NoisyAR(), NoisyAR().draw(LENGTH))[0].log_likelihood for _ in range(2))
    np.testing.assert_array_equal(first, again)
    # On a linear Gaussian model these are exact whatever the key.
    varies = case.method.random and not isinstance(
        case.method, filters.MixtureKalman | filters.EIS | filters.Laplace
    )
    assert (np.ptp(first) > 1e-9) == varies


class Bent(jf.Model):
    """A state that is pulled back harder near zero, and a gauge that reads high at both ends."""

    def initial(self):
        return dist.Normal(0.5, 0.6)

    def transition(self, x, u):
        return dist.Normal(0.9 * x - 0.2 * jnp.sin(x), 0.4)

    def observation(self, x, u):
        return dist.Normal(x + 0.1 * jnp.cos(x), 0.5)


class Counts(jf.Model):
    def initial(self):
        return dist.Normal(0.0, 0.2)

    def transition(self, x, u):
        return dist.Normal(0.8 * x, 0.12)

    def observation(self, x, u):
        return dist.Poisson(30 * jnp.exp(x))


def bent():
    y = with_gaps(0.7 * NoisyAR().draw(LENGTH, seed=4), [6])
    densities = (
        lambda x: stats.norm.pdf(x, 0.5, 0.6),
        lambda new, old: stats.norm.pdf(new, 0.9 * old - 0.2 * np.sin(old), 0.4),
        lambda y, x: stats.norm.pdf(y, x + 0.1 * np.cos(x), 0.5),
    )
    return Bent(), y, fine_grid(y, np.linspace(-8, 8, 401), *densities)


def counts():
    y = with_gaps(
        np.random.default_rng(4).poisson(30 * np.exp(0.1 * NoisyAR().draw(LENGTH))).astype(float), [6]
    )
    densities = (
        lambda x: stats.norm.pdf(x, 0, 0.2),
        lambda new, old: stats.norm.pdf(new, 0.8 * old, 0.12),
        lambda y, x: stats.poisson.pmf(y, 30 * np.exp(x)),
    )
    return Counts(), y, fine_grid(y, np.linspace(-2.5, 2.5, 401), *densities)


@pytest.mark.parametrize(
    ("example", "kind"), [(bent, "non_linear"), (counts, "counts")], ids=["bent", "counts"]
)
@one_more_program
def test_a_model_that_is_not_linear_gaussian_agrees_with_a_fine_grid(case, example, kind):
    model, y, exact = example()
    if not getattr(case, kind):
        with pytest.raises(ValueError, match=r"cannot serve.*Filters that can: .*Grid"):
            jf.filter(model, y, case.method, key=keys(1)[0])
        return
    result, _ = run(case, model, y)
    assert not np.any(result.status.warning)
    if not case.approximate:
        assert_matches(case, result, exact)
        return
    # Two moments miss the skewness, which is under a fifth in both models. A tangent also misses half the
    # square of the distance that the state moves, times a curvature of at most one.
    deviation, moves = np.sqrt(exact.variance), np.diff(exact.mean, prepend=exact.mean[0])
    assert np.all(np.abs(result.mean[0] - exact.mean) < 0.2 * deviation + moves**2 / 2)
    assert np.abs(np.sqrt(result.variance[0]) / deviation - 1).max() < 0.2
    assert np.abs(result.increments.mean(axis=0) - exact.increments).mean() < 0.2 / 2


SHORT, GRID = np.array([1.5, np.nan, 2.0, -0.3, 0.4, np.nan]), np.linspace(-12, 14, 131)


def exact_smoother(model, y):
    times, seen = np.arange(len(y)), ~np.isnan(y)
    prior = model.sigma**2 / (1 - model.phi**2) * model.phi ** np.abs(times[:, None] - times)
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + model.noise**2 * np.eye(seen.sum()))
    return gain @ y[seen], np.diag(prior - gain @ prior[seen])


def test_smoothing(case):
    @jax.jit
    @jax.vmap
    def smooth(key):
        result = jf.smooth(case.form(NoisyAR()), SHORT, case.method, key=key)
        return result.mean, result.variance, result.status.ok

    *moments, ok = smooth(keys(replications(case)))
    assert np.all(ok)
    for found, exact in zip(moments, exact_smoother(NoisyAR(), SHORT), strict=True):
        # Backward simulation is a Monte Carlo method whatever the filter.
        assert_agrees(case._replace(accuracy=0.5) if case.method.random else case, found, exact)


def test_a_stream_gives_what_the_whole_series_gives_and_forecasts_a_density(case):
    model, inputs = NoisyAR(), {"state": 0.0, "observation": 0.0}
    y = with_gaps(model.draw(LENGTH), [0, 7, LENGTH - 1])
    whole, stream = (
        run(case, model, y)[0],
        jf.online(case.form(model), method=case.method, key=keys(replications(case))[0]),
    )
    for value in y:
        stream = stream.update(value, inputs=inputs)
    found = [stream.log_likelihood, stream.mean, stream.variance]
    np.testing.assert_allclose(
        found, [whole.log_likelihood[0], whole.mean[0, -1], whole.variance[0, -1]], 1e-7
    )

    @jax.jit
    def predict(stream):
        ahead = stream.forecast(2, future_inputs=dict.fromkeys(inputs, np.zeros(2)))
        return jnp.exp(ahead.log_prob(GRID[None])), ahead.mean, ahead.variance

    density, mean, variance = predict(stream)
    np.testing.assert_allclose(np.trapezoid(density, GRID), 1, atol=1e-4)
    np.testing.assert_allclose(np.trapezoid(density * GRID[None], GRID), mean, atol=1e-4)
    exact = model.exact(np.append(y, [np.nan, np.nan]))
    centre, spread = exact.mean[LENGTH:], exact.variance[LENGTH:] + 0.81
    # Five Monte Carlo errors of a mean over particles that spread about one unit.
    error = 5 / np.sqrt(256) if case.method.random else max(case.accuracy, 1e-4)
    np.testing.assert_allclose([mean, variance], [centre, spread], atol=error)
    expected = stats.norm.pdf(GRID[None], centre[:, None], np.sqrt(spread)[:, None])
    np.testing.assert_allclose(density, expected, atol=error / 4)


def test_value_and_gradient_lower_for_cuda_with_no_host_callback(case):
    count = replications(case)
    arguments = (case.form(stacked([NoisyAR()] * 2, count)), np.zeros((2 * count, LENGTH)), keys(2 * count))
    leaves, tree = jax.tree.flatten(arguments)

    def flat(*leaves):
        models, series, many_keys = jax.tree.unflatten(tree, leaves)
        return score_each(models, series, case.method, many_keys)

    exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    assert [value.shape for value in exported.out_avals] == [(2 * count,), (2 * count, 3)]
    assert not re.search("callback|lapack|infeed|outfeed", re.sub(r"loc\(.*", "", exported.mlir_module()))


@pytest.mark.slow
def test_a_model_that_reads_its_past(case):
    model, y = Echo(), with_gaps(echo_series(LENGTH), [9])
    exact = model.exact(y)
    assert_matches(
        case, run(case, model, y)[0], exact._replace(mean=exact.mean[:, 0], variance=exact.variance[:, 0])
    )


@pytest.mark.slow
def test_a_model_that_reads_the_gap(case):
    times, y = uneven(LENGTH)
    gaps = np.clip(np.diff(times, prepend=0), 0.3, None)
    result = run(case, Reverting(noise=0.9), with_gaps(y, [9]), jf.Gaps(gaps))[0]
    assert np.all(result.status.ok)
    assert_agrees(case, result.log_likelihood, Reverting(noise=0.9).exact(np.cumsum(gaps), with_gaps(y, [9])))
