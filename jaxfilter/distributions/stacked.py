"""Independent random values, joined end to end into one vector."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.distributions import circular, inversion, marginals, operations, support
from jaxfilter.distributions.base import Distribution, Turn
from jaxfilter.distributions.gaussian import Diffuse, Gaussian, IndependentNormal, MultivariateNormal
from jaxfilter.distributions.traits import Traits, common
from jaxfilter.numerics.arrays import as_float


def stack(first: Any, second: Any) -> Distribution:
    """The joint distribution, in Gaussian or flat form where the parts allow. Only `first` may be flat."""
    first, second = operations.canonical(first), operations.canonical(second)
    if isinstance(second, Diffuse):
        raise ValueError("Latent variables need a proper initial distribution, not a flat one.")
    if isinstance(first, Diffuse):
        joint = FlatStacked(first, second)
        return (
            Diffuse(joint.loc, joint.proper_covariance, joint.flat) if isinstance(second, Gaussian) else joint
        )
    return side_by_side([first, second])


def stacked(parts: Sequence[Any]) -> Distribution:
    """The joint distribution of any number of parts, as a vector. Beside normal ones, any may be flat."""
    parts = [operations.canonical(part) for part in parts]
    if not any(isinstance(part, Diffuse) for part in parts):
        return side_by_side(parts)
    if not all(isinstance(part, Gaussian | Diffuse) for part in parts):
        if any(isinstance(part, Diffuse) for part in parts[1:]):
            raise ValueError("Beside a part that is not normal, only the first part of a state may be flat.")
        return functools.reduce(stack, parts)
    flat = [part.flat if isinstance(part, Diffuse) else jnp.zeros(part.loc.size, bool) for part in parts]
    blocks = (part.proper_covariance if isinstance(part, Diffuse) else part.covariance() for part in parts)
    return Diffuse(_join(*(part.loc for part in parts)), block_diag(*blocks), jnp.concatenate(flat))


def side_by_side(parts: Sequence[Any]) -> Distribution:
    """The joint distribution of proper parts in canonical form, which is Gaussian if they all are."""
    if not all(isinstance(part, Gaussian) for part in parts):
        return Stacked(tuple(parts))
    loc = _join(*(part.loc for part in parts))
    if all(isinstance(part, IndependentNormal) for part in parts):
        return IndependentNormal(loc, _join(*(part.scale for part in parts)))
    return MultivariateNormal(loc, block_diag(*(part.covariance() for part in parts)))


def _join(*parts: ArrayLike) -> Float[Array, " n"]:
    return jnp.concatenate([as_float(part).ravel() for part in parts])


class Stacked(Distribution):
    """The joint distribution of any independent parts."""

    parts: tuple[Any, ...]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (sum(math.prod(operations.value_shape(part)) for part in self.parts),)

    @property
    def dtype(self) -> Any:
        """An integer type if every part has one."""
        return jnp.result_type(*(getattr(part, "dtype", float) for part in self.parts))

    @property
    def reparameterised(self) -> bool:
        """Whether draws are differentiable in the parameters."""
        return all(map(operations.is_reparameterised, self.parts))

    @property
    def discrete(self) -> bool:
        """Whether a part takes whole numbers."""
        return any(map(support.is_discrete, self.parts))

    @property
    def loc(self) -> Float[Array, " n"]:
        """The locations of the parts, if they all have one."""
        return _join(*(jnp.broadcast_to(part.loc, operations.value_shape(part)) for part in self.parts))

    @property
    def _separable(self) -> bool:
        return all(map(operations.allows_partial, self.parts))

    def _name(self) -> str:
        return "Blockwise"

    def _traits(self) -> Traits:
        each = [support.traits(part) for part in self.parts]
        # A normal part may have no variance, and is then confined to a point that moves.
        density, fades = all(part.density for part in each), not any(part.moving_ends for part in each)
        return common(each)._replace(density=density, fixed_support=False, fades=fades)

    def _split_location(self) -> tuple[Float[Array, " n"], Any] | None:
        each = [found for part in self.parts if (found := operations.split_location(part)) is not None]
        return (self.loc, [others for _, others in each]) if len(each) == len(self.parts) > 1 else None

    def _turn(self) -> Turn | None:
        if not self._traits().circular:
            return None
        each = [circular.turn(part) or (jnp.zeros(operations.value_shape(part)),) * 2 for part in self.parts]
        return _join(*(start for start, _ in each)), _join(*(period for _, period in each))

    def _centre_and_spread(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        centres, spreads = zip(*map(operations.centre_and_spread, self.parts), strict=True)
        return _join(*centres), _join(*spreads)

    def pieces(self, row: Array) -> list[tuple[Any, Array]]:
        """Each part, with its entries of a vector."""
        shapes = [operations.value_shape(part) for part in self.parts]
        pieces = jnp.split(row, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [(part, x.reshape(shape)) for part, x, shape in zip(self.parts, pieces, shapes, strict=True)]

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        def one(row: Float[Array, " n"]) -> Float[Array, ""]:
            return jnp.sum(_join(*(operations.log_density(*piece) for piece in self.pieces(row))))

        return jnp.vectorize(one, signature="(n)->()")(as_float(value))

    def marginal_log_prob(self, value: Float[Array, " n"], observed: Bool[Array, " n"]) -> Float[Array, ""]:
        """The log density of the `observed` components alone."""
        pairs = zip(self.pieces(value), self.pieces(observed), strict=True)
        return jnp.sum(_join(*(operations.log_density(*piece, seen) for piece, (_, seen) in pairs)))

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, " n"]:
        return _join(*(marginals.cdf(*piece, unrolled) for piece in self.pieces(value)))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        count, keys = math.prod(shape[:-1]), jax.random.split(key, len(self.parts))
        draws = [inversion.sample(part, (count,), own) for part, own in zip(self.parts, keys, strict=True)]
        return jnp.hstack([part.astype(self.dtype).reshape(count, -1) for part in draws]).reshape(shape)

    def _scored_draw(self, key: PRNGKeyArray) -> tuple[Array, Float[Array, ""]]:
        found = list(map(operations.scored_draw, self.parts, jax.random.split(key, len(self.parts))))
        return jnp.hstack([value.astype(self.dtype).ravel() for value, _ in found]), jnp.sum(
            jnp.stack([score for _, score in found])
        )

    def mean(self) -> Float[Array, " n"]:
        return _join(*map(marginals.mean, self.parts))

    def variance(self) -> Float[Array, " n"]:
        return _join(*map(marginals.variance, self.parts))

    def covariance(self) -> Float[Array, "n n"]:
        return block_diag(*map(marginals.covariance, self.parts))


class FlatStacked(Diffuse):
    """A flat part and a proper one. Gaussian filters take the latter for a normal of the same spread."""

    parts: Stacked

    def __init__(self, first: Diffuse, second: Any) -> None:
        if isinstance(second, Gaussian):
            centre, covariance = second.loc, second.covariance()
        else:
            centre, spread = operations.centre_and_spread(second)
            covariance = jnp.diag(spread.ravel() ** 2)
        self.loc = _join(first.loc, centre)
        self.proper_covariance = block_diag(first.proper_covariance, covariance)
        self.flat = jnp.concatenate([first.flat, jnp.zeros(centre.size, bool)])
        self.parts = Stacked((first, second))

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return self.parts.log_prob(value)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.parts._sample(key, shape)
