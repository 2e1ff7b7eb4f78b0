"""The settings of JAX under which our code is traced, whatever the user's are."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Within this context, or a function that it decorates, types mix as usual and products keep every digit.

    By default a recent GPU multiplies float32 matrices with ten bits of mantissa. A precision that the user
    has set stands. A custom derivative is traced later, and needs the context again.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    precision = chosen if chosen or jax.enable_x64.value else "highest"
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision(precision):
        yield
