"""Modes that the moving grid leaves behind, and supports that end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Grid
from tests.reference import fine_grid


class Mirrored(jf.Model):
    """A walk whose sign is seen only as far as the input says."""

    lean: float = 0.0

    def initial(self):
        return dist.Normal(self.lean, 1.0)

    def transition(self, x, u):
        return dist.Normal(x, 0.1)

    def observation(self, x, u):
        return dist.Normal(x**2 + u * x, 0.9)

    def exact(self, y, inputs):
        times = iter(inputs)
        return fine_grid(
            y,
            np.linspace(-5, 5, 500),
            stats.norm(self.lean).pdf,
            lambda new, old: stats.norm.pdf(new, old, 0.1),
            lambda y, x: stats.norm.pdf(y, x**2 + next(times) * x, 0.9),
        )


SIGNS = np.resize([0.3, -0.3], 80)
# The prior or one observation puts the state at 3 and not at -3, by 50 log points. Later ones may disagree.
AT_ONCE, NEVER = (8.0, 9 - 3 * SIGNS, SIGNS), (8.0, 9 + 3 * SIGNS, SIGNS)
LATER = (0.0, np.append([9, 9, 13.5], 9 - 3 * SIGNS[3:]), np.append([0, 0, 1.5], SIGNS[3:]))


@pytest.mark.parametrize("case", [AT_ONCE, LATER, NEVER], ids=["at once", "later", "never"])
def test_a_dropped_mode_is_reported_when_it_comes_to_matter(case):
    model, (y, inputs) = Mirrored(np.float64(case[0])), case[1:]
    result = jf.filter(model, y, Grid(), inputs=inputs) if case is NEVER else doubted(model, y, inputs)
    loss = np.cumsum(model.exact(y, inputs).increments - result.increments)
    if case is NEVER:
        assert not result.status.warning and np.abs(loss).max() < 1e-4
        return
    when = int(result.status.warning_time)
    assert loss[-1] > 5 and np.abs(loss[:when]).max() < 1e-3 and loss[when] > 1e-5


def doubted(model, y, inputs):
    with pytest.warns(jf.FilterWarning, match="beyond the edge of the grid"):
        return jf.filter(model, y, Grid(), inputs=inputs)


@pytest.mark.slow
@pytest.mark.parametrize("case", [AT_ONCE, LATER], ids=["at once", "later"])
def test_the_default_goes_back_for_the_mode(case):
    model, (y, inputs) = Mirrored(np.float64(case[0])), case[1:]
    result, exact = jf.filter(model, y, inputs=inputs), model.exact(y, inputs)
    np.testing.assert_allclose([result.increments, result.mean], [exact.increments, exact.mean], atol=1e-4)


class Hopping(jf.Model):
    c: float = jf.param(jf.positive)
    start: float = 0.5

    def initial(self):
        return dist.Normal(0.0, self.start)

    def transition(self, x, u):
        return dist.Uniform(0.8 * x - self.c, 0.8 * x + self.c)

    def observation(self, x, u):
        return dist.Normal(x, 0.3)

    def moved(self, new, old):
        return stats.uniform.cdf(new, 0.8 * old - float(self.c), 2 * float(self.c))

    def first(self, x):
        return stats.norm.cdf(x, 0, float(self.start))


class Rising(Hopping):
    def transition(self, x, u):
        return dist.Shifted(dist.Exponential(1.0), 0.5 * x - 0.4, self.c)

    def moved(self, new, old):
        return stats.expon.cdf(new, 0.5 * old - 0.4, float(self.c))


class Walled(Hopping):
    def transition(self, x, u):
        return dist.TruncatedNormal(0.8 * x, self.c, -0.5, 1.0)

    def moved(self, new, old):
        low, high, level = (special.ndtr((x - 0.8 * old) / float(self.c)) for x in (-0.5, 1.0, new))
        return np.clip((level - low) / (high - low + 1e-300), 0, 1)


class FromZero(Hopping):
    def initial(self):
        return dist.Exponential(2.0)

    def transition(self, x, u):
        return dist.HalfNormal(self.c * jnp.sqrt(1 + x**2))

    def moved(self, new, old):
        return stats.halfnorm.cdf(new, 0, float(self.c) * np.sqrt(1 + old**2))

    def first(self, x):
        return stats.expon.cdf(x, 0, 0.5)


Y = np.array([0.1, 0.6, 0.9, 0.2, -0.3, 0.4, 0.8, 0.1, 0.0, 0.5, 0.3, -0.2])


def by_cells(model):
    """The log-likelihood from the exact probabilities of cells, extrapolated to cells of no width."""

    def at(count):
        edges = np.linspace(-2.5, 3.5, count + 1)
        x, total = (edges[1:] + edges[:-1]) / 2, 0.0
        matrix, mass = np.diff(model.moved(edges[:, None], x[None]), axis=0), np.diff(model.first(edges))
        for t, y in enumerate(Y):
            mass = (matrix @ mass if t else mass) * stats.norm.pdf(y, x, 0.3)
            total, mass = total + np.log(mass.sum()), mass / mass.sum()
        return total

    return (4 * at(1200) - at(600)) / 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Hopping, Rising, Walled, FromZero])
def test_the_ends_of_a_support_leave_no_error_of_first_order(kind):
    run = jax.jit(jax.value_and_grad(lambda c: jf.log_likelihood(kind(c), Y, Grid())))
    # The log density changes by this between nodes, three deviations out. Errors are powers of it.
    change = 3 * 16 / 128
    for c in (0.45, 0.6):
        value, score = run(c)
        slope = (by_cells(kind(c + 0.01)) - by_cells(kind(c - 0.01))) / 0.02
        assert value == pytest.approx(by_cells(kind(c)), abs=change**3 / 6)
        assert score == pytest.approx(slope, rel=change**2 / 2)


@pytest.mark.slow
def test_an_end_that_a_sharp_state_blurs_over_part_of_a_gap_is_reported():
    with pytest.warns(jf.FilterWarning, match="too coarse at index 1"):
        jf.filter(Hopping(0.6, 0.003), Y, Grid())
