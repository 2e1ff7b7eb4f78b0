import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxfilter as jf
from tests.reference import NoisyAR

CONSTRAINTS = [jf.real, jf.positive, jf.interval(-1, 3), jf.interval(-np.inf, 2), jf.covariance, jf.simplex]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=str)
@given(free=arrays(float, 6, elements=st.floats(-4, 4)))
def test_constraints_are_bijections_onto_their_sets(constraint, free):
    value = constraint.constrain(jnp.asarray(free))
    assert constraint.contains(np.asarray(value))
    np.testing.assert_allclose(constraint.unconstrain(value), free, atol=1e-8)


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (jf.positive, 0.0),
        (jf.non_negative, -1e-9),
        (jf.real, np.nan),
        (jf.interval(0, 1, closed="left"), 1.0),
        (jf.covariance, [[1.0, 2.0], [2.0, 1.0]]),
        (jf.covariance, [[1.0, 0.5], [0.0, 1.0]]),
        (jf.simplex, [0.5, 0.6]),
    ],
)
def test_values_outside_are_refused(constraint, value):
    assert not constraint.contains(np.array(value))


def test_a_value_out_of_range_is_named_also_inside_jit():
    with pytest.raises(ValueError, match=r"'phi' of NoisyAR must be in \(-1, 1\), but is 1.5"):
        NoisyAR(phi=1.5)
    with pytest.raises(ValueError, match=r"'sigma'.*greater than 0"):
        jax.jit(lambda phi: NoisyAR(phi, -1.0))(0.5)
    with pytest.raises(TypeError, match=r"'noise'.*must be a number"):
        NoisyAR(noise="big")
    with pytest.raises(TypeError, match="default="):
        jf.param(0.5)


def test_nested_parameters_have_dotted_names():
    class Part(eqx.Module):
        scale: float = jf.param(jf.positive)

    class Whole(NoisyAR):
        parts: tuple = ()

    model = Whole(parts=(Part(1.0), {"a": Part(2.0)})).replace(**{"parts.1.a.scale": 3})
    assert model.params == {"phi": 0.8, "sigma": 0.6, "noise": 0.9, "parts.0.scale": 1, "parts.1.a.scale": 3}
    with pytest.raises(ValueError, match=r"Unknown parameter 'sigam'.*Did you mean 'sigma'"):
        model.replace(sigam=1)


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxfilter import *; distributions.Normal(0, 1); "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
