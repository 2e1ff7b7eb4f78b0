"""Maxima at a singular covariance matrix."""

import numpy as np
import pytest
from scipy import fft, optimize

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter.core.constraints import PartialCorrelations


def common_trends(size, rank, seed):
    rng = np.random.default_rng(seed)
    trends = np.cumsum(rng.normal(size=(120, rank)), axis=0)
    return trends @ rng.normal(size=(rank, size)) + rng.normal(size=(120, size))


def exact_maximum(y):
    """Over square roots of both matrices, which have no boundary. A sine transform separates the changes."""
    changes, size = fft.dst(np.diff(y, axis=0), type=1, norm="ortho", axis=0), y.shape[1]
    gains = (2 - 2 * np.cos(np.pi * np.arange(1, len(y)) / len(y)))[:, None, None]

    def cost(x):
        level, noise = x.reshape(2, size, size)
        inverses = np.linalg.inv(level @ level.T + gains * (noise @ noise.T))
        pulls = np.einsum("tij,tj->ti", inverses, changes)
        bends = inverses - pulls[:, :, None] * pulls[:, None, :]
        value = (np.sum(pulls * changes) - np.linalg.slogdet(inverses / (2 * np.pi))[1].sum()) / 2
        return value, np.ravel([bends.sum(axis=0) @ level, (gains * bends).sum(axis=0) @ noise])

    return -optimize.minimize(cost, np.ravel([np.eye(size)] * 2), jac=True).fun


def fitted(y):
    eye = np.eye(y.shape[1])
    with pytest.warns(jf.FitWarning, match="level.covariance is singular"):
        return jf.fit(jf.models.Structural(c.MultivariateLevel(eye), c.MultivariateNoise(eye)), y)


@pytest.mark.parametrize(
    ("size", "rank", "seed"),
    [(2, 1, 1), *(pytest.param(*each, marks=pytest.mark.slow) for each in [(3, 2, 1), (4, 1, 4), (4, 2, 6)])],
)
def test_the_maximum_is_reached_and_is_on_a_boundary(size, rank, seed):
    """In the larger ones a single climb ends at a false maximum."""
    fit = fitted(y := common_trends(size, rank, seed))
    assert fit.log_likelihood == pytest.approx(exact_maximum(y), abs=1e-3)
    assert (fit.converged, fit.unidentified) == (True, ())
    assert any(label.startswith("level.covariance") for label in fit.on_boundary)
    assert np.isfinite(np.diag(fit.std_errors["noise.covariance"])).all()


def test_a_loading_has_an_error_and_a_singular_estimate_can_start_a_fit():
    fit = fitted(y := common_trends(2, 1, 1))
    one, other = (
        fit.derive(lambda m, f=f: f(m.level.covariance)).std_error
        for f in (lambda q: q[0, 1] / q[0, 0], lambda q: np.sqrt(q[1, 1] / q[0, 0]))
    )
    assert one == pytest.approx(other, rel=1e-4)
    with pytest.warns(jf.FitWarning, match="singular"):
        assert jf.fit(fit.model, y).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_the_coordinates_are_log_deviations_and_partial_correlations():
    root = np.random.default_rng(0).normal(size=(3, 5))
    matrix, constraint = root @ root.T, PartialCorrelations()
    free, precision = constraint.unconstrain(matrix), np.linalg.inv(matrix)
    np.testing.assert_allclose(constraint.constrain(free), matrix)
    np.testing.assert_allclose(
        np.tanh(free[-1]), -precision[1, 2] / np.sqrt(precision[1, 1] * precision[2, 2])
    )
