"""The constraint on masses that give a grid a mean of zero and a set variance."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.core.constraints import Constraint
from jaxfilter.numerics.arrays import as_float, gradient_only
from jaxfilter.numerics.linalg import matvec
from jaxfilter.numerics.roots import descend, solve
from jaxfilter.tracing import own_settings


@dataclasses.dataclass(frozen=True)
class StandardMasses(Constraint):
    """Probabilities on `points` with mean zero and the given variance.

    Any log masses meet these conditions once the right quadratic is added to them. So the coordinates
    describe what is left of the log masses when their least-squares quadratic is taken out.
    """

    points: tuple[float, ...] = ()
    variance: float = 1.0

    def for_owner(self, owner: Any) -> "StandardMasses":
        return StandardMasses(tuple(owner.points.tolist()), 1 - (owner.bandwidth or 0.0) ** 2)

    def _conditions(self) -> Float[np.ndarray, "n 2"]:
        """The two functions of the points that must average zero."""
        points = np.array(self.points)
        return np.stack([points, points**2 - self.variance], axis=1)

    def _basis(self) -> Float[Array, "n m"]:
        """Orthonormal directions for the log masses, at right angles to every quadratic."""
        return as_float(np.linalg.qr(np.vander(self.points, 3), mode="complete")[0][:, 3:])

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.shape != (len(self.points),):
            return False
        # Errors as small as a finite-difference step pass.
        moments = (array[:, None] * self._conditions()).sum(axis=0)
        return (array >= 0).all() & (abs(array.sum() - 1) < 1e-4) & (abs(moments) < 1e-3).all()

    def constrain(self, free: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.tilted(matvec(self._basis(), free))

    def unconstrain(self, value: ArrayLike) -> Float[Array, " m"]:
        return matvec(self._basis().T, jnp.log(as_float(value)))

    @functools.partial(jax.jit, static_argnums=0)
    @own_settings()
    def tilted(self, log_masses: Float[Array, " n"]) -> Float[Array, " n"]:
        """The masses nearest to `exp(log_masses)`, in relative entropy, that meet the conditions."""
        conditions = as_float(self._conditions())
        eps = jnp.finfo(conditions.dtype).eps

        def newton_step(logs: Array) -> tuple[Float[Array, " n"], Float[Array, ""]]:
            """The change in the log masses, and how far it should lower their convex log sum."""
            masses = jax.nn.softmax(logs)[:, None]
            gap = jnp.sum(masses * conditions, axis=0)
            centred = conditions - gap[None]
            slope = jnp.sum((masses * centred)[:, :, None] * centred[:, None, :], axis=0)
            step = solve(lax.stop_gradient(slope + 16 * eps * (1 + jnp.trace(slope)) * jnp.eye(2)), gap)
            return -jnp.sum(conditions * step[None], axis=1), jnp.sum(gap * step)

        def propose(logs: Array) -> tuple[Float[Array, ""], Float[Array, " n"]]:
            change, fall = newton_step(logs)
            # Near the solution the sums differ by less than their rounding, so the search ends.
            size = logsumexp(logs)
            unfinished = fall > 16 * eps * (1 + jnp.abs(size))
            return size, -change * unfinished / jnp.maximum(1.0, jnp.max(jnp.abs(change)) / 100)

        found = descend(propose, log_masses)
        logs = found + newton_step(found)[0] + gradient_only(log_masses)
        # One more step gives the solution its derivative, and another its second.
        logs += newton_step(logs)[0]
        return jax.nn.softmax(logs + newton_step(logs)[0])

    def ends(self, shape: tuple[int, ...]) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def __str__(self) -> str:
        return f"{len(self.points)} probabilities that give the error a mean of 0 and a variance of 1"
