import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxfilter as jf
from jaxfilter import distributions as dist


class Hidden(jf.Model):
    matrix: jax.Array = jf.param(jf.transition_matrix)

    def initial(self):
        return dist.Categorical(probs=[1.0, 0.0, 0.0])

    def transition(self, x, u):
        return dist.Categorical(logits=jnp.log(self.matrix[x]))

    def observation(self, x, u):
        return dist.Normal(x, 0.01)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_stationary_probabilities_span_the_null_space(size):
    matrix = np.random.default_rng(size).dirichlet(np.ones(size), size)
    expected = linalg.null_space(matrix.T - np.eye(size), rcond=1e-12)[:, 0] if size > 1 else np.ones(1)
    np.testing.assert_allclose(jf.stationary_probabilities(matrix), expected / expected.sum(), rtol=1e-12)


def test_rare_moves_absorbing_states_and_the_derivative():
    rare = [[1.0, 1e-30, 0], [0, 1.0, 2e-30], [4e-30, 0, 1.0]]
    np.testing.assert_allclose(jf.stationary_probabilities(rare), np.array([4, 2, 1]) / 7, rtol=1e-12)
    np.testing.assert_allclose(jf.expected_durations(rare), [1e30, 5e29, 2.5e29])
    absorbing = [[0.5, 0.5, 0], [0, 1, 0], [0.1, 0, 0.9]]
    np.testing.assert_array_equal(jf.stationary_probabilities(absorbing), [0, 1, 0])
    np.testing.assert_allclose(jf.expected_durations(absorbing), [2, np.inf, 10])
    slope = jax.jit(jax.grad(lambda p: jf.stationary_probabilities(jnp.array([[1 - p, p], [0.3, 0.7]]))[0]))
    assert slope(0.1) == pytest.approx(-0.3 / 0.4**2)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.9, 0.3], [0.1, 0.7]], r"rows sum to \[1.2, 0.8\].*transpose"),
        ([[1.1, -0.1], [0.5, 0.5]], "negative"),
        ([0.5, 0.5], r"shape \(2,\)"),
        ([[0.5, 0.5]], r"shape \(1, 2\)"),
    ],
)
def test_what_is_no_transition_matrix_is_refused(matrix, cause):
    for function in (jf.stationary_probabilities, jf.expected_durations):
        with pytest.raises(ValueError, match=cause):
            function(matrix)
    with pytest.raises(ValueError, match="square matrix of probabilities in which each row sums to 1"):
        Hidden(matrix)


def test_a_chain_of_separate_parts_has_no_stationary_distribution():
    with pytest.raises(ValueError, match="separate parts"):
        jf.stationary_probabilities([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])


@pytest.mark.slow
def test_a_fit_keeps_the_zeros_of_its_start_and_counts_the_moves_that_it_can_see():
    start = Hidden([[0.5, 0.5, 0], [0.4, 0, 0.6], [0.2, 0.3, 0.5]])
    run = jf.simulate(start, 300, key=jax.random.key(0))
    counts = np.zeros((3, 3))
    np.add.at(counts, (run.states[:-1], run.states[1:]), 1)
    shares, fit = counts / counts.sum(axis=1, keepdims=True), jf.fit(start, run.observations)
    np.testing.assert_allclose(fit.model.matrix, shares, atol=1e-5)
    errors = np.sqrt(shares * (1 - shares) / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(fit.std_errors["matrix"], errors, atol=1e-5)
    assert (fit.num_parameters, fit.notes) == (4, ())
