"""A running estimate of the error in the log-likelihood of `Mesh`.

A mesh can resolve today's density and still be coarse in a tail into which later data drag the state. So each
node carries an estimate of the error in its log density, which counts once the node has weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.mesh.belief import MeshBelief

# The log-likelihood is in doubt once its error may exceed the first, plus the second for each observation.
TOLERANCE, TOLERANCE_PER_STEP = 1e-3, 2e-5
_LARGEST = 10.0


class Audit(NamedTuple):
    """Estimates of the errors in the log density at each node, and in the log-likelihood so far."""

    errors: Float[Array, " n"]
    total: Float[Array, ""]


class Audited(MeshBelief):
    """The state of `Mesh`: its belief, with its errors."""

    record: Audit


def clean(count: int) -> Audit:
    """The audit of a density that is known exactly at so many nodes."""
    return Audit(jnp.zeros(count), jnp.zeros((), float))


def audited(
    before: Audit, errors: Float[Array, " n"], prior: MeshBelief, after: MeshBelief
) -> tuple[Audited, Int[Array, ""]]:
    """The state `after` an update of a `prior` with these `errors`, and a code if they are too large."""
    was, now = (jnp.sum(lax.stop_gradient(belief.weights) * errors) for belief in (prior, after))
    total = before.total + (now - was)
    total -= jnp.clip(total, -TOLERANCE_PER_STEP, TOLERANCE_PER_STEP)
    record = Audit(jnp.clip(errors - now, -_LARGEST, _LARGEST), total)
    code = flag((jnp.abs(total) > TOLERANCE) & (jnp.abs(before.total) <= TOLERANCE), Code.GRID_COARSE)
    return Audited(after.log_weights, after.points, after.mesh, record), code
