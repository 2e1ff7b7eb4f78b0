"""New values for the parameters of one equation, given its sufficient statistics.

The coefficients are drawn given the scale, and then the scale given the coefficients. What is not conjugate
enters through a Metropolis ratio: constraints, priors of other families, and a first state whose law depends
on the parameters. So each move leaves the exact posterior unchanged, at a cost that does not grow with time.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.distributions.size_biased import SqrtInverseGamma, size_biased_mode
from jaxfilter.inference.priors import Priors, RelativeNormal
from jaxfilter.learning.statistics import Scalar, Statistics, Vector, draw_normal
from jaxfilter.models.equations import Equation
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import fast_log

Values = dict[str, Array]
# Half of the proposals lean on a conjugate stand-in for another prior this faintly, in case the data differ.
_FAINT = 1e-6


class Draws(NamedTuple):
    """The random numbers of one move."""

    normals: Vector
    scale_normal: Scalar
    uniform: Scalar
    scale_uniform: Scalar
    trust: Scalar


class Regression:
    """The part of an equation that is learnt. Its methods see one particle's values of all parameters."""

    def __init__(self, equation: Equation, priors: Priors) -> None:
        self.priors, self.scale = priors, equation.scale
        self.drift: Any = getattr(equation.law, "drift", None)
        self.coefficients = [name for name in equation.regressors if name in priors.laws]
        self.size = sum(math.prod(priors.block(name).shape) for name in self.coefficients)
        usual = [
            isinstance(priors.laws[name], IndependentNormal | RelativeNormal) for name in self.coefficients
        ]
        usual.append(self.scale not in priors.laws or isinstance(priors.laws[self.scale], SqrtInverseGamma))
        self.num_uniforms = 2 if all(usual) else 3

    @property
    def learns(self) -> bool:
        """Whether any of the equation's parameters is unknown."""
        return bool(self.coefficients) or self.scale in self.priors.laws

    def flatten(self, values: dict[str, Any]) -> Vector:
        """The elements that belong to the unknown coefficients."""
        parts = (jnp.broadcast_to(as_float(values[n]), self.priors.block(n).shape) for n in self.coefficients)
        return [element for part in parts for element in (list(part.ravel()) if part.ndim else [part])]

    def draws(self, normals: Iterator[Array], uniforms: Iterator[Array]) -> Draws:
        """Take the random numbers of a move: `size + 1` rows of normals and `num_uniforms` of uniforms."""
        first, second = next(uniforms), next(uniforms)
        trust = (
            jnp.where(next(uniforms) < 0.5, 1.0, _FAINT) if self.num_uniforms > 2 else jnp.ones_like(first)
        )
        return Draws([next(normals) for _ in range(self.size)], next(normals), first, second, trust)

    def move(
        self, values: Values, sums: Statistics, count: Scalar, draws: Draws, other: Callable[[Values], Scalar]
    ) -> tuple[Values, Statistics]:
        """One sweep. `count` observations are in the sums, and `other` is the log of any further factor."""
        if self.coefficients:
            values, sums = self._move_coefficients(values, sums, draws, other)
        if self.scale in self.priors.laws:
            values = self._move_scale(values, sums, count, draws, other)
        return values, sums

    def _quartiles(self, name: str) -> Array:
        draws = self.priors.sample(name, jax.random.key(0), 128)
        return jnp.sort(draws, axis=0)[jnp.array([32, 64, 96])]

    def _move_coefficients(
        self, values: Values, sums: Statistics, draws: Draws, other: Callable[[Values], Scalar]
    ) -> tuple[Values, Statistics]:
        laws = {name: self.priors.law(name, values) for name in self.coefficients}
        normals = dict(laws)
        for name, law in laws.items():
            if not isinstance(law, IndependentNormal):
                low, middle, high = self._quartiles(name)
                normals[name] = IndependentNormal(middle, (high - low) / jnp.sqrt(draws.trust))

        def remainder(values: Values) -> Scalar:
            total = other(values)
            for name in (name for name in laws if normals[name] is not laws[name]):
                value = values[name]
                total += operations.log_density(laws[name], value) - jnp.sum(normals[name].log_prob(value))
            return total

        h, current = 1 / values[self.scale], self.flatten(values)
        means = self.flatten({name: law.loc for name, law in normals.items()})
        precisions = self.flatten({name: 1 / law.scale**2 for name, law in normals.items()})
        linear = [h * h * sums.cross[i] + precisions[i] * (means[i] - current[i]) for i in range(self.size)]
        if sums.regressors is not None:
            linear = [a - h * self.drift * b for a, b in zip(linear, sums.regressors, strict=True)]
        precision = [
            [h * h * entry + (precisions[i] if i == j else 0.0) for j, entry in enumerate(row)]
            for i, row in enumerate(sums.gram)
        ]
        change = draw_normal(precision, linear, draws.normals)

        proposed, elements, accepted = dict(values), iter(change), jnp.array(True)
        for name in self.coefficients:
            block = self.priors.block(name)
            part = [next(elements) for _ in range(math.prod(block.shape))]
            proposed[name] = values[name] + (jnp.stack(part).reshape(block.shape) if block.shape else part[0])
            accepted &= block.constraint.contains(proposed[name])
        accepted &= draws.uniform < jnp.exp(remainder(proposed) - remainder(values))
        moved = {name: jnp.where(accepted, proposed[name], values[name]) for name in self.coefficients}
        return {**values, **moved}, sums.shift([jnp.where(accepted, step, 0.0) for step in change])

    def _move_scale(
        self, values: Values, sums: Statistics, count: Scalar, draws: Draws, other: Callable[[Values], Scalar]
    ) -> Values:
        law = self.priors.law(self.scale, values)
        if isinstance(law, SqrtInverseGamma):
            concentration, rate = law.concentration, law.scale
        else:
            low, middle, high = self._quartiles(self.scale)
            concentration = draws.trust / (4 * jnp.log(high / jnp.maximum(low, high / 100)) ** 2)
            rate = concentration * middle**2

        def remainder(values: Values) -> Scalar:
            if isinstance(law, SqrtInverseGamma):
                return other(values)
            scale = values[self.scale]
            stand_in = -(2 * concentration + 1) * fast_log(scale) - rate / scale**2
            return other(values) + operations.log_density(law, scale) - stand_in

        # The reciprocal of the scale has the density h^power exp(tilt h - precision h² / 2).
        power, precision = 2 * concentration - 1 + count, 2 * rate + sums.squares
        tilt = jnp.zeros(()) if sums.residuals is None else self.drift * sums.residuals
        for name in self.coefficients:
            if isinstance(relative := self.priors.laws[name], RelativeNormal):
                power += values[name].size
                precision += jnp.sum(((values[name] - relative.loc) / relative.factor) ** 2)
        h, log_ratio = propose_size_biased(1 / values[self.scale], power, precision, tilt, draws.scale_normal)
        proposed = {**values, self.scale: 1 / h}
        accepted = draws.scale_uniform < jnp.exp(log_ratio + remainder(proposed) - remainder(values))
        return {**values, self.scale: jnp.where(accepted & (h > 0), 1 / h, values[self.scale])}


def propose_size_biased(
    current: Scalar, power: Scalar, precision: Scalar, tilt: Scalar, z: Scalar
) -> tuple[Scalar, Scalar]:
    """A proposal for a size-biased normal variable, and its log Metropolis ratio.

    The variable's power 2/3 is so nearly normal that almost every proposal is accepted, and, unlike exact
    rejection sampling, this needs no loop. A proposal outside the support is NaN.
    """
    bent = jnp.maximum(power + 1 / 3, 1 / 3)
    mode = size_biased_mode(bent, precision, tilt)
    square = precision * mode**2
    sharpness = 1.5 * jnp.sqrt(bent + square)
    w, before = 1 + z / sharpness, current / mode
    after, log_before = w * jnp.sqrt(w), fast_log(before)
    z_before = (jnp.exp(log_before * (2 / 3)) - 1) * sharpness
    target = (power + 1 / 3) * (1.5 * fast_log(w) - log_before)
    target += (after - before) * (tilt * mode - square * (after + before) / 2)
    return mode * after, target + (z * z - z_before * z_before) / 2
