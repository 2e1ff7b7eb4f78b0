"""The log posterior as a plain JAX function, for other libraries' samplers."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.bayes.scales import within_supports
from jaxfilter.inference.bayes.setting import setting_of
from jaxfilter.inference.filtering import log_likelihood
from jaxfilter.inference.priors import Priors
from jaxfilter.inference.selection import without_shortcut
from jaxfilter.inference.setup import starting_vector
from jaxfilter.numerics.arrays import as_float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogPosterior:
    """A function of one unconstrained vector, which `jit`, `grad` and `vmap` can take."""

    start: Float[Array, " k"]
    """The vector of the model that was given."""
    _template: Model
    _priors: Priors
    _log_likelihood: Callable[[Model], Float[Array, ""]]

    def __call__(self, vector: Float[ArrayLike, " k"]) -> Float[Array, ""]:
        total = self._log_likelihood(self.model(vector))
        return total + self._priors.log_density(self._template, as_float(vector))

    def model(self, vector: Float[ArrayLike, " k"]) -> Model:
        """The model at a vector. Its `params` are the natural values."""
        if np.shape(vector) != self.start.shape:
            raise ValueError(
                f"vector must have shape {self.start.shape}, not {np.shape(vector)}. For many, use jax.vmap."
            )
        return self._priors.space.model(self._template, as_float(vector))

    def __repr__(self) -> str:
        return f"LogPosterior({type(self._template).__name__}, of {', '.join(self._priors.names)})"


def log_posterior(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
) -> LogPosterior:
    """The log posterior density of the unconstrained parameters, up to a constant, as a JAX function.

    It is the log-likelihood plus the log priors and the log Jacobian of the constraints, as in Stan
    (Carpenter and others 2017). A filter cannot warn inside another library's sampler, so it is tried at the
    start here; run `filter` at a few draws afterwards.

    Args:
        model: The model at its starting values, or a class to take them from the data.
        y: The observations, with time first. NaN is missing.
        method: A filter; by default the best one for the model.
        key: A JAX key, for a random filter. It stays the same, so its Monte Carlo error stays in the density.
        inputs: Any pytree of arrays with a row for each time.
        priors: As for `sample_posterior`.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.

    Returns:
        A function of one vector. Its `start` is the vector of `model`, and its `model(vector)` gives the
        model back.

    Example:
        >>> import jax, jaxfilter as jf
        >>> density = jf.log_posterior(jf.models.LocalLevel, jf.data.nile())
        >>> jax.grad(density)(density.start).shape
        (2,)
    """
    problem, checked, *_ = setting_of(model, y, method, key, inputs, priors, fixed)
    checked = within_supports(checked)

    def likelihood(model: Model) -> Float[Array, ""]:
        return log_likelihood(model, y, method, key=key, inputs=inputs)

    # A named filter is never replaced, so this warns of any doubt that a trace would hide.
    usual = without_shortcut(problem).method
    log_likelihood(problem.model, y, usual, key=problem.key, inputs=inputs)
    start = jnp.asarray(starting_vector(checked.space, problem.model), float)
    return LogPosterior(start, problem.model, checked, likelihood)
