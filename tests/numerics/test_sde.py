"""Exact steps of linear equations, against quadrature of SciPy's matrix exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

import jaxfilter as jf
from jaxfilter.numerics import sde

GAPS = np.array([1e-9, 1e-3, 0.7, 1.0, 1.3, 25.0])
SPRING, NOISE = np.array([[0.0, 1.0], [-4.0, -0.5]]), np.diag([0.0, 1.3])


def by_quadrature(drift, diffusion, gap):
    def spread(time):
        return linalg.expm(drift * time) @ diffusion @ linalg.expm(drift * time).T

    pieces = np.linspace(0, gap, 11)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    width = pieces[1] / 2
    return linalg.expm(drift * gap), sum(
        width * w * spread(start + width * (1 + x))
        for start in pieces[:-1]
        for x, w in zip(nodes, weights, strict=True)
    )


@pytest.mark.parametrize("size", [1, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_closed_forms_keep_every_entry_s_digits(size):
    last, chain = np.diag(np.eye(size)[-1]), np.eye(size, k=1)
    found = jax.jit(jax.vmap(lambda gap: (sde.matern_step(gap, size), sde.integrated_step(gap, size))))(GAPS)
    strength = 1 / linalg.solve_continuous_lyapunov(chain - np.eye(size), -last)[0, 0]
    for steps, equation in zip(found, [(chain - np.eye(size), strength * last), (chain, last)], strict=True):
        for *step, gap in zip(*steps, GAPS, strict=True):
            np.testing.assert_allclose(step, by_quadrature(*equation, gap), rtol=1e-7)


@jax.jit
def spring(gap, stiffness=1.0):
    law = jf.linear_sde(np.array([1.0, -2.0]), gap, stiffness * SPRING, NOISE, np.array([0.0, 3.0]))
    return law.mean(), law.covariance()


@pytest.mark.parametrize("gap", GAPS)
def test_a_user_s_equation(gap):
    matrix, covariance = by_quadrature(SPRING, NOISE, gap)
    shift = integrate.quad_vec(lambda time: linalg.expm(SPRING * time) @ [0.0, 3.0], 0, gap)[0]
    np.testing.assert_allclose(spring(gap)[0], matrix @ [1.0, -2.0] + shift, rtol=1e-9)
    np.testing.assert_allclose(spring(gap)[1], covariance, rtol=1e-7)


@pytest.mark.parametrize("gap", [1e6, 1e300, np.inf])
def test_a_huge_gap_gives_the_stationary_law(gap):
    mean, covariance = spring(np.float64(gap))
    np.testing.assert_allclose(mean, [0.75, 0.0], atol=1e-12)
    np.testing.assert_allclose(covariance, linalg.solve_continuous_lyapunov(SPRING, -NOISE), atol=1e-12)


@pytest.mark.slow
def test_gradients_of_a_user_s_equation():
    def total(stiffness, gap):
        return sum(part.sum() for part in spring(gap, stiffness))

    for gap in (0.0, 1e-12, 0.3, 40.0, 1e12, np.inf):
        slope = (total(1 + 1e-6, gap) - total(1 - 1e-6, gap)) / 2e-6
        np.testing.assert_allclose(jax.grad(total)(1.0, gap), slope, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_slow_mode_beside_a_fast_one_and_no_drift_at_all():
    stiff = jf.linear_sde(jnp.ones(2), 1e6, np.diag([-1e6, -1e-6]), np.eye(2))
    np.testing.assert_allclose(stiff.mean(), [0, np.exp(-1)], atol=1e-13)
    np.testing.assert_allclose(jf.linear_sde(2.0, 9.0, 0.0, 4.0, 1.0).log_prob(11.0), -np.log(72 * np.pi) / 2)
    with pytest.raises(ValueError, match=r"drift needs shape \(2, 2\)"):
        jf.linear_sde(jnp.ones(2), 1.0, jnp.ones(2), np.eye(2))
