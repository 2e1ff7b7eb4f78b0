"""Traced programs as values."""

from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, inside a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
