"""TensorFlow Probability's objects as plain pytrees.

Its own pytrees cannot be hashed, and call their constructors on whatever stands in for their leaves.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.distributions import tfp
from jaxfilter.tracing import is_traced


class Recipe(eqx.Module):
    """An object as its class and its arguments. Only the real numbers among them are leaves."""

    family: type = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    arguments: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle cannot find a class that a factory made.
        exported = getattr(tfp.library().distributions, self.family.__name__, None) is self.family
        return _restore, (self.family.__name__ if exported else self.family, self.settings, self.arguments)


def _restore(family: Any, settings: Any, arguments: Any) -> Recipe:
    cls = getattr(tfp.library().distributions, family) if isinstance(family, str) else family
    return Recipe(cls, settings, arguments)


def holds_foreign(tree: Any) -> bool:
    """Whether `pack` would change anything."""
    return any(map(tfp.is_foreign, jax.tree.leaves(tree, is_leaf=tfp.is_foreign)))


def pack(tree: Any) -> Any:
    """The tree with a `Recipe` in place of each of TensorFlow Probability's objects."""
    return jax.tree.map(lambda x: _recipe(x) if tfp.is_foreign(x) else x, tree, is_leaf=tfp.is_foreign)


def _recipe(thing: Any) -> Recipe:
    family, settings, arguments = tfp.public_class(thing), [], {}
    for name, given in sorted(tfp.arguments_of(thing).items()):
        value = tfp.cast(family, name, given)
        leaves = jax.tree.leaves(value, is_leaf=tfp.is_foreign)
        if isinstance(value, dict) or any(map(_is_data, leaves)):
            arguments[name] = pack(value)
        else:
            settings.append((name, _hashable(value)))
    return Recipe(family, tuple(settings), arguments)


def _is_data(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return is_traced(leaf) or jnp.issubdtype(leaf.dtype, jnp.inexact)
    return tfp.is_foreign(leaf)


def _hashable(value: Any) -> Any:
    value = np.asarray(value).tolist() if eqx.is_array(value) else value
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def unpack(tree: Any, keep: Any = ()) -> Any:
    """The inverse of `pack`. It does not look inside instances of the classes `keep`."""

    def build(node: Any) -> Any:
        if not isinstance(node, Recipe):
            return node
        with tfp.default_floats():
            return tfp.build(node.family, {**dict(node.settings), **unpack(node.arguments, keep)})

    return jax.tree.map(build, tree, is_leaf=lambda node: isinstance(node, (Recipe, keep)))
