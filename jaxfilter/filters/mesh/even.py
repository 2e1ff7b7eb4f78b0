"""The likelihood of a linear scalar model with normal shocks, on even nodes that span the data.

Heavy-tailed noise spreads a filtered density far beyond the data, but in hindsight a state with normal shocks
stays near them. So these nodes serve the likelihood of a whole series, though not its filtered states.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Diffuse
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.grid import chain
from jaxfilter.filters.grid.lattice import Lattice
from jaxfilter.numerics.arrays import as_float, without_gradient
from jaxfilter.numerics.stacks import at

NODES = 256
# The nodes reach beyond the data by so many scales of the noise, and so many of the shock.
_NOISES, _SHOCKS = 4.0, 6.0
# The narrowest shock, in spacings; and the most that the odd and the even nodes may disagree by.
_LEAST_SHOCK, _ODD_EVEN_GAP = 0.85, 2e-3
# That comparison fades out towards the ends, where the tail of a filtered density is cut off.
_SIGNS = (-1.0) ** np.arange(NODES) * np.sin(np.pi / 2 * np.minimum(np.bartlett(NODES) * 8, 1)) ** 2


def even_increments(model: Model, data: Datum) -> tuple[Float[Array, " time"], Int[Array, " time"]]:
    """Shares of the log-likelihood, and status codes. The transition must be the same at all times."""
    prior, u, length = initial_of(model), at(data.u, 0), len(data.y)
    lattice, unfit = _span(without_gradient(model), data)
    seen, times = data.observed.reshape(length), jnp.arange(length)
    first = jnp.argmax(seen)
    ends = as_float(np.isin(np.arange(NODES), [0, NODES - 1]))
    if isinstance(prior, Diffuse):
        # The series is turned to begin at its first observation, which is spent on identifying the state.
        start, counted, opening = first, seen & (times > first), jnp.stack([jnp.ones(NODES), 0 * ends])
        gain = _noise_line(model, at(data.u, first))[1]
        log_mass = lattice.log_widths[0] + jnp.log(jnp.abs(gain))
    else:
        masses, log_mass = chain.shares(chain.log_masses(prior, lattice))
        # The ends are more likely than anything beyond them, so they stand for the rest of the prior.
        beyond = lax.stop_gradient(jnp.clip(jnp.expm1(-log_mass), 0, 1e20))
        start, counted, opening = jnp.zeros_like(first), seen, jnp.stack([masses, ends * beyond])
    data = jax.tree.map(lambda rows: jnp.roll(rows, -start, axis=0), data)
    matrix = chain.transitions(model, u, lattice)[0]
    pairs, increments = chain.over_series(model, lattice, matrix, opening, ends, data)
    pairs, increments = lax.stop_gradient(pairs), jnp.roll(increments, start)

    rest = log_mass + jnp.sum(jnp.where(counted, 0.0, increments))
    increments = jnp.where(counted, increments + jnp.where(times == jnp.argmax(counted), rest, 0.0), 0.0)
    exposed = jnp.sum(pairs[jnp.argmax(times * seen) - start, 1]) > chain.MOST_EXPOSURE
    spiky = jnp.max(jnp.abs(pairs[:, 0] @ as_float(_SIGNS))) > _ODD_EVEN_GAP
    return increments, flag((unfit | spiky | exposed) & (times == 0), Code.GRID_COARSE)


def _noise_line(model: Model, u: PyTree) -> tuple[Array, Array, Array]:
    """The observation's centre at a state of zero, its slope, and the scale of its noise."""
    x = example_state(model)
    (centre, scale), (slope, _) = jax.jvp(
        lambda x: operations.centre_and_spread(observation_of(model, x, u)), (x,), (jnp.ones_like(x),)
    )
    return centre.reshape(()), slope.reshape(()), scale.reshape(())


def _span(model: Model, data: Datum) -> tuple[Lattice, Array]:
    """The nodes, and whether they are unfit: no observation places them, or the shock is too narrow."""
    x = example_state(model)
    (_, shock), (slope, _) = jax.jvp(
        lambda x: operations.centre_and_spread(transition_of(model, x, at(data.u, 0))),
        (x,),
        (jnp.ones_like(x),),
    )
    centres, slopes, scales = jax.vmap(lambda datum: _noise_line(model, datum.u))(data)
    telling = data.observed.ravel() & (slopes != 0)
    states = (data.y.ravel() - centres) / slopes
    reach = _NOISES * scales / jnp.abs(slopes) + _SHOCKS * shock.reshape(())
    low = jnp.where(telling.any(), jnp.min(states - reach, where=telling, initial=jnp.inf), 0.0)
    high = jnp.where(telling.any(), jnp.max(states + reach, where=telling, initial=-jnp.inf), 1.0)
    spacing = (high - low) / (NODES - 1)
    # Off centre, because a density that is symmetric on the nodes would pass the test of odd against even.
    points = (low + spacing * as_float(np.arange(NODES) + 0.25)).reshape(-1, *x.shape)
    narrow = ~jnp.all(shock >= _LEAST_SHOCK * spacing * jnp.maximum(jnp.abs(slope), 1))
    return without_gradient(
        (Lattice(points, jnp.full(NODES, jnp.log(spacing)), False), narrow | ~telling.any())
    )
