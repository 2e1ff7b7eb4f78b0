"""The work done at each point: reading a table.

Arguments belong to the standard S0 law, and their shape ends with the table's batch shape.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.distributions.stable.tables import Table
from jaxfilter.numerics.warp import unwarp, warp


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0, x)


def _with_light_tail(table: Table, tail: Callable[[], tuple[Array, Array]], tabulated: Array) -> Array:
    """Overwrite the points that `tail` claims. It is evaluated only if some tail is light."""

    def overwrite(values: Array) -> Array:
        return jnp.where(*tail(), values)

    # Without the checkpoint, the idle branch would have to fill in the other's residuals.
    any_light = jnp.any(table.light.left | table.light.right)
    return jax.lax.cond(any_light, jax.checkpoint(overwrite), lambda values: values, tabulated)


@jax.jit
def log_density(table: Table, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Read a `density_table`."""
    tabulated = jnp.where(jnp.isinf(x), -jnp.inf, table.curve(warp(_finite(x))))
    return _with_light_tail(table, lambda: table.light.log_value(x, density=True), tabulated)


@jax.jit
def log_odds(table: Table, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Read a `log_odds_table`."""

    def tail() -> tuple[Array, Array]:
        beyond, log_tail = table.light.log_value(x, density=False)
        return beyond, jnp.where(x < 0, log_tail, -log_tail)

    return _with_light_tail(table, tail, jnp.where(jnp.isinf(x), x, table.curve(warp(_finite(x)))))


@jax.jit
def quantile(table: Table, odds: Float[Array, "..."]) -> Float[Array, "..."]:
    """Read a `quantile_table` at the log odds `odds`."""
    tabulated = jnp.where(jnp.isinf(odds), odds, unwarp(table.curve(_finite(odds))))
    return _with_light_tail(table, lambda: table.light.quantile(odds), tabulated)
