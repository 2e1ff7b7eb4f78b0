"""Where a model's densities jump, as at a threshold or at the end of a support that moves.

Differentiation does not see a jump move. The trace shows which numbers reach a switch, and the model is then
tried on both sides of each, at arbitrary values, because many switches only make a kink or guard a division.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.constraints import real
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.core.parameters import parameters, substitute
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import finite, operations, support
from jaxfilter.distributions.base import Distribution
from jaxfilter.tracing import Switch, switches

# Each number is moved along so many lines, in so many strides, this far in its unconstrained coordinate.
_LINES, _STRIDES, _REACH = 24, 24, 10.0
_STATE, _VALUE, _INPUT = "the state", "the value", "an input"
_LAWS: dict[str, Callable[..., Any]] = {
    "initial": lambda model, x, u: initial_of(model),
    "transition": transition_of,
    "observation": observation_of,
}


class Jumps(NamedTuple):
    """What a model's densities jump in."""

    roles: frozenset[str] = frozenset()
    """Which of "initial", "transition" and "observation" jump in a state."""
    parameters: frozenset[str] = frozenset()
    """The parameters, and the other real fields, that move a jump."""
    elusive: frozenset[str] = frozenset()
    """Those that move one which the trace cannot place on the line of a single state."""


def fingerprint(law: Any, value: Array) -> Float[Array, " k"]:
    """Numbers that jump when the law does. The guards inside its density run only if its ends may move."""
    leaves = [leaf for leaf in jax.tree.leaves(law) if eqx.is_array(leaf)]
    if (traits := support.traits(law)).sampled_only:
        leaves.append(jnp.zeros(0))
    elif traits.moving_ends or not leaves:
        leaves.append(jnp.exp(operations.log_density(law, value)))
    if isinstance(law, Distribution) and (deferred := law._deferred(value)) is not None:
        leaves.append(deferred)
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])


def _names(model: Model) -> list[str | None]:
    """A name for each leaf that can be differentiated: a parameter's own, and otherwise its path."""
    marked = jax.tree.leaves_with_path(substitute(model, {name: name for name in model.params}))
    return [
        (mark if isinstance(mark, str) else jax.tree_util.keystr(path, simple=True, separator="."))
        if eqx.is_inexact_array(leaf)
        else None
        for (path, mark), leaf in zip(marked, jax.tree.leaves(model), strict=True)
    ]


def numbers_of(model: Model) -> dict[str, Array]:
    """The parameters and the other real fields, by name."""
    return {name: leaf for name, leaf in zip(_names(model), jax.tree.leaves(model), strict=True) if name}


def with_numbers(model: Model, values: dict[str, Array]) -> Model:
    """The model with new values for some of its `numbers_of`."""
    leaves, tree = jax.tree.flatten(model)
    pairs = zip(_names(model), leaves, strict=True)
    return jax.tree.unflatten(tree, [values.get(name or "", leaf) for name, leaf in pairs])


def jumps_of(model: Model, u: PyTree) -> Jumps:
    """A model's jumps, given one row of inputs. They are found once for each type and set of shapes."""
    leaves, tree = jax.tree.flatten((model, u))
    kinds = (
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True))
        if eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)
        else x
        for x in leaves
    )
    return _found(tree, bool(jax.enable_x64.value), *kinds)


@functools.lru_cache(256)
def _found(tree: Any, _: bool, *kinds: Any) -> Jumps:
    def example(rng: np.random.Generator) -> tuple[Model, PyTree]:
        model, u = jax.tree.unflatten(tree, kinds)
        sizes = 10 ** rng.uniform(0, 3) if rng.random() < 0.5 else 1.0
        return _filled(model, lambda shape: rng.uniform(0.3, 0.9, shape)), _filled(
            u, lambda shape: sizes * rng.uniform(-1, 2, shape)
        )

    found = [_in_role(role, example) for role in _LAWS]
    return Jumps(*(frozenset[str]().union(*parts) for parts in zip(*found, strict=True)))


def _filled(tree: PyTree, draw: Callable[[tuple[int, ...]], Any]) -> PyTree:
    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, jax.ShapeDtypeStruct) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        values = np.asarray(draw(leaf.shape))
        whole = np.round(np.abs(values))
        return (values if jnp.issubdtype(leaf.dtype, jnp.floating) else whole).astype(leaf.dtype)

    return jax.tree.map(fill, tree)


class _Point(NamedTuple):
    """Everything that a density depends on."""

    model: Model
    x: Array
    value: Array
    u: PyTree

    def fingerprint(self, role: str) -> Float[Array, " k"]:
        x = self.x
        chain = getattr(self.model, "_latent_chain", lambda u: None)(self.u)
        if chain and finite.factors(chain[0]):  # Regimes are no line to move along, and the rest is linear.
            x = jnp.zeros(x.shape)
        return fingerprint(_LAWS[role](self.model, x, self.u), x if role == "initial" else self.value)

    def switches(self, role: str) -> list[tuple[Switch, set[str]]]:
        """Each switch, with the names of what reaches it."""
        numbers = numbers_of(self.model)
        names, values = list(numbers), list(numbers.values())
        inputs, others = eqx.partition(self.u, eqx.is_array)

        def run(values: list[Array], x: Array, value: Array, inputs: PyTree) -> None:
            model = with_numbers(self.model, dict(zip(names, values, strict=True)))
            _Point(model, x, value, eqx.combine(inputs, others)).fingerprint(role)

        labels = [*names, _STATE, _VALUE, *[_INPUT] * len(jax.tree.leaves(inputs))]
        found = switches(run, values, self.x, self.value, inputs)
        return [(switch, {labels[place] for place in switch.sources}) for switch in found]

    def moved(self, name: str, distance: Float[Array, ""], scatter: Float[Array, " k"]) -> "_Point":
        """The point with the state or a parameter at `distance` along a line."""

        def spread(shape: tuple[int, ...]) -> Array:
            return jnp.resize(scatter, shape)

        if name == _STATE:
            return self._replace(x=jnp.sinh(distance) * spread(self.x.shape))
        declared, value = parameters(self.model).get(name), numbers_of(self.model)[name]
        constraint = real if declared is None else declared.constraint
        free = spread(jax.eval_shape(constraint.unconstrain, value).shape)
        natural = constraint.constrain(free * (jnp.sinh(distance) if constraint == real else distance))
        return self._replace(model=with_numbers(self.model, {name: natural}))


def _in_role(role: str, example: Callable[[np.random.Generator], tuple[Model, PyTree]]) -> Jumps:
    rng = np.random.default_rng(0)
    seen: list[tuple[bool, set[str]]] = []

    def read(model: Model, u: PyTree) -> tuple[Array, Array]:
        x = example_state(model)
        value = jnp.zeros(operations.value_shape(_LAWS[role](model, x, u)))
        if jnp.issubdtype(x.dtype, jnp.floating):
            seen.extend(
                (s.margin is not None, names) for s, names in _Point(model, x, value, u).switches(role)
            )
        return x, value

    shapes = eqx.filter_eval_shape(read, *example(rng))
    # A switch of parameters alone leaves no jump to be averaged over, so its derivative is right.
    meetings = [(placed, names) for placed, names in seen if names & {_STATE, _VALUE, _INPUT}]
    suspects = sorted(set[str]().union(*(names for _, names in meetings)) - {_VALUE, _INPUT})
    if not suspects:
        return Jumps()
    points = []
    for model, u in (example(rng) for _ in range(_LINES)):
        x, value = _filled(shapes, lambda shape: rng.normal(size=shape))
        points.append(_Point(model, x, value, u))
    jumping = _confirmed(role, points, suspects, rng)
    unplaced = [names for placed, names in meetings if not placed or _STATE not in names]
    moving = jumping - {_STATE}
    return Jumps(frozenset([role] * (_STATE in jumping)), moving, moving & set[str]().union(*unplaced))


def _confirmed(role: str, points: list[_Point], names: list[str], rng: np.random.Generator) -> frozenset[str]:
    """Those of the `names` in which the density does jump near one of the points."""
    arrays, rest = zip(*(eqx.partition(point, eqx.is_array) for point in points), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *arrays)
    scatter = rng.uniform(0.5, 1.0, (len(points), 16)) * rng.choice([-1, 1], (len(points), 16))
    ends: Any = np.linspace(-_REACH, _REACH, _STRIDES + 1)

    def along(arrays: _Point, scatter: Array, which: Array, low: Array, high: Array) -> Bool[Array, ""]:
        point = eqx.combine(arrays, rest[0])

        def look(distance: Array) -> tuple[Array, Array]:
            options = [eqx.filter(point.moved(name, distance, scatter), eqx.is_array) for name in names]
            here = eqx.combine(jax.tree.map(lambda *leaves: jnp.stack(leaves)[which], *options), rest[0])
            levels = [switch.level() for switch, _ in here.switches(role) if switch.margin is not None]
            return here.fingerprint(role), jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *levels]))

        return _jumps_between(look, low, high)

    def one_line(item: PyTree) -> Bool[Array, " name"]:
        strides = jax.vmap(functools.partial(along, item[0], item[1]), (None, 0, 0))
        return jax.vmap(lambda which: strides(which, ends[:-1], ends[1:]).any())(jnp.arange(len(names)))

    try:
        # Compiled ahead, it runs on numbers even while the caller is being traced.
        found = jax.jit(lambda: lax.map(one_line, (stacked, scatter)).any(axis=0)).lower().compile()()
    except (TypeError, ValueError, NotImplementedError):
        logging.getLogger("jaxfilter").debug("Every switch is taken for a jump.", exc_info=True)
        return frozenset(names)
    return frozenset(name for name, jumps in zip(names, np.asarray(found), strict=True) if jumps)


def _jumps_between(look: Callable[[Array], tuple[Array, Array]], low: Array, high: Array) -> Bool[Array, ""]:
    """Close in on a change of level, or else on the steepest part, and see whether the change shrinks too."""
    digits = jnp.finfo(jnp.result_type(float))

    def halve(ends: Float[Array, " 2"], _: None) -> tuple[Array, tuple[Array, Array]]:
        three = jnp.stack([ends[0], ends.mean(), ends[1]])
        values, levels = jax.vmap(look)(three)
        changes = jnp.nan_to_num(jnp.abs(jnp.diff(values, axis=0)), posinf=0.0)
        crossed = jnp.any(levels[1:] != levels[:-1], axis=1)
        half = jnp.where(crossed[0] != crossed[1], crossed[1], jnp.argmax(changes.max(axis=1))).astype(int)
        return lax.dynamic_slice_in_dim(three, half, 2), (changes[half], jnp.abs(values[1]))

    _, (changes, sizes) = lax.scan(halve, jnp.stack([low, high]), length=min(digits.nmant - 6, 32))
    return jnp.any((changes[-1] > changes[-9] / 4) & (changes[-1] > digits.eps**0.5 * (1 + sizes[-1])))
