"""A model's parameters without their constraints, for a user's own optimiser or sampler."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxfilter.core.addresses import element_of
from jaxfilter.core.arguments import as_model
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, parameters
from jaxfilter.inference.setup import as_fixed, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced


def unconstrain(model: Model, fixed: Iterable[str] = ()) -> dict[str, Array]:
    """The free parameters by name, as numbers that may take any real value. `constrain` is the inverse.

    A positive number becomes its logarithm, and one in an interval its log odds. A value on a closed end of
    its range moves just inside. Other kinds may change their shape.

    A covariance matrix becomes log deviations and transformed partial correlations (Lewandowski, Kurowicka
    and Joe 2009).

    Args:
        model: The model at its starting values.
        fixed: The names of the parameters, subtrees or elements to leave out.

    Example:
        >>> import jax, jaxfilter as jf, optax
        >>> y, start = jf.data.nile().to_numpy(), jf.models.LocalLevel(100.0, 100.0)
        >>> slope = jax.jit(jax.grad(lambda free: -jf.log_likelihood(jf.constrain(start, free), y)))
        >>> free, optimizer = jf.unconstrain(start), optax.adam(0.05)
        >>> state = optimizer.init(free)
        >>> for _ in range(300):
        ...     change, state = optimizer.update(slope(free), state)
        ...     free = optax.apply_updates(free, change)
        >>> print(round(float(jf.constrain(start, free).level_scale)))
        38
    """
    if isinstance(fixed, Mapping):
        raise TypeError("fixed takes names here. Give them other values first, with model.replace.")
    space = Space.of(model := as_model(model), as_fixed(fixed)).for_climbing()
    vector = space.vector(model) if is_traced(model) else as_float(starting_vector(space, model))
    return {block.name: block.free(vector) for block in space.blocks}


def constrain(model: Model, values: Mapping[str, ArrayLike]) -> Model:
    """The model with parameters from unconstrained values. It works under `jit`, `grad` and `vmap`.

    The maps are like those of Stan (Carpenter and others 2017).

    Args:
        model: The model that `unconstrain` was given. It supplies all that `values` leaves out.
        values: Some or all of the entries that `unconstrain` returns, with any numbers.

    Example:
        >>> import jaxfilter as jf
        >>> print(jf.constrain(jf.models.LocalLevel(2.0, 3.0), {"level_scale": 0.0}))
        LocalLevel(noise_scale=2, level_scale=1)
    """
    if not isinstance(values, Mapping):
        raise TypeError(
            f"values must map names to numbers, as jf.unconstrain does, not {type(values).__name__}."
        )
    named = addressed(model := as_model(model), values, "values")
    if named != list(values):
        raise ValueError(f"values must name whole parameters or single elements, as in {named[0]!r}.")
    touched = {element_of(name)[0] for name in named}
    space = Space.of(model, set(parameters(model)) - touched, named).only(named).for_climbing()
    for block in space.blocks:
        if block.name not in values or jnp.shape(values[block.name]) != block.free_shape:
            raise ValueError(f"The unconstrained {block.name} must have the shape {block.free_shape}.")
    parts = [as_float(values[name]).ravel() for name in space.names]
    return space.model(model, jnp.concatenate([jnp.zeros(0), *parts]))
