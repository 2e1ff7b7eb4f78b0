"""What a model's code reveals about it: shapes, linearity, Gaussianity and additive noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.core.context import Context, Reads, example_context, reads_of
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.distributions import circular, finite, marginals, operations, support
from jaxfilter.distributions.gaussian import Diffuse, Gaussian
from jaxfilter.distributions.traits import Traits
from jaxfilter.support.labels import without_gaps
from jaxfilter.tracing import Dependence, dependence, has_unit_slope, traced_once, uses_arguments


class ReadsByName(TypeError):
    """A model looks up a name in an array."""


@dataclasses.dataclass(frozen=True)
class Law:
    """Facts about one of a model's three distributions, as a function of the state.

    Attributes:
        name: The family's name, for messages.
        shape: The shape of one value.
        gaussian: Whether it is normal.
        discrete: Whether any component lives on a countable set.
        reparameterised: Whether draws are differentiable in the parameters.
        allows_partial: Whether it has a density for part of a vector, so that the rest may be missing.
    """

    name: str
    shape: tuple[int, ...]
    gaussian: bool
    discrete: bool
    reparameterised: bool
    allows_partial: bool
    additive: bool
    """Only a location depends on the state."""
    linear: bool
    """The noise is additive and the location is affine in the state."""
    constant: bool
    """The noise is additive and not even the location depends on the state."""
    has_log_prob: bool
    """False for a family that can only be sampled."""
    _traits: Traits = Traits()  # noqa: RUF009  It is immutable.
    _independent: bool = True
    """Its components are independent."""
    _rotates: bool = False
    """It is an angle, and the state moves its direction but not its spread."""

    @property
    def linear_gaussian(self) -> bool:
        """Whether it is both `linear` and `gaussian`."""
        return self.linear and self.gaussian


@dataclasses.dataclass(frozen=True)
class Structure:
    """The facts by which a filter decides whether it can serve a model.

    Attributes:
        model_type: The model's class.
        initial: The facts about the first state's distribution.
        transition: Those about the transition.
        observation: Those about the observation.
        diffuse: Whether any part of the first state has a flat prior.
    """

    model_type: type[Model]
    initial: Law
    transition: Law
    observation: Law
    diffuse: bool
    _mixing_obstacle: str | None = None
    """Why this instance of a `ConditionallyGaussian` class is not conditionally Gaussian after all."""
    _reads: Reads | None = None
    _takes_fill: str | None = None
    """The method, if any, that would take the `fill` of a missing observation for its value."""
    _observes_gap: bool = False
    """Whether the observation depends on the gap, so that even the first one matters."""
    _steady: bool = False
    """Whether the state is a continuous scalar whose transition is the same at all times."""
    _walks: bool = False
    """Whether such a state is a random walk at any values of the parameters."""
    _counts: tuple[int, ...] | None = None
    """How many values each variable of a finite state has; None for any other state."""
    _regimes: tuple[int, ...] | None = None
    """The same for the latent variables of a `LatentMarkov` model."""

    @property
    def _lags(self) -> int:
        """How many earlier observations it reads."""
        return self._reads.past if self._reads else 0

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.initial.shape

    @property
    def discrete_state(self) -> bool:
        """Whether the first state or a later one is discrete."""
        return self.initial.discrete or self.transition.discrete


def _rotates(make: Callable[[Array], Any], x: Array, traits: Traits) -> bool:
    if not traits.circular or traits.no_moments:
        return False
    return not any(dependence(lambda x: (marginals.variance(make(x)), circular.period(make(x))), x))


def _law(make: Callable[[Array], Any], x: Array) -> Law:
    example = make(x)
    traits = support.traits(example)
    additive = linear = constant = False
    if operations.split_location(example) is not None:
        location, others = dependence(lambda x: operations.split_location(make(x)), x)
        additive = not any(others)
        linear = additive and location <= Dependence.AFFINE
        constant = additive and location == Dependence.CONSTANT
    return Law(
        name=operations.name_of(example),
        shape=operations.value_shape(example),
        gaussian=isinstance(example, Gaussian),
        discrete=support.is_discrete(example),
        reparameterised=operations.is_reparameterised(example),
        allows_partial=operations.allows_partial(example),
        additive=additive,
        linear=linear,
        constant=constant,
        has_log_prob=not traits.sampled_only,
        _traits=traits,
        _independent=math.prod(example.event_shape) == 1,
        _rotates=_rotates(make, x, traits),
    )


def ignores_time(model: Model, x: Array, u: PyTree) -> bool:
    """Whether the transition is proved to be the same whatever `u` is."""

    def numbers(u: PyTree) -> Array:
        return operations.log_density(transition_of(model, x, u), x)

    return not jax.tree.leaves(u) or not uses_arguments(numbers, u)


def _motion(model: Model, x: Array, u: PyTree, transition: Law) -> tuple[bool, bool]:
    """Whether the state is `_steady`, and whether it `_walks`."""
    if x.size != 1 or transition.discrete or not transition.has_log_prob or not ignores_time(model, x, u):
        return False, False
    return True, transition.linear and has_unit_slope(
        lambda x: operations.centre_and_spread(transition_of(model, x, u))[0], x
    )


def example_state(model: Model) -> Array:
    """Zeros with the shape and the type of the model's state."""
    prior = initial_of(model)
    return jnp.zeros(operations.value_shape(prior), getattr(prior, "dtype", float))


def describe(model: Model, inputs: PyTree = None) -> Structure:
    """Find a model's structure. It is traced once for each type and set of shapes; nothing is computed."""
    return _described(
        model, jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), inputs)
    )


@traced_once
def _described(model: Model, inputs: PyTree) -> Structure:
    reads = reads_of(model)
    u = example_context(reads, inputs)
    name, x = type(model).__name__, example_state(model)
    try:
        transition = _law(lambda x: transition_of(model, x, u), x)
        observation = _law(lambda x: observation_of(model, x, u), x)
    except (TypeError, ValueError, AttributeError) as error:
        if reads is None and isinstance(error, AttributeError) and error.name in Context._fields:
            raise TypeError(
                f"{name} reads u.{error.name}, but does not declare it. Give the class an attribute or a "
                "property such as reads = jf.Reads(past=1) or jf.Reads(gap='day')."
            ) from error
        if reads is not None and "Context" in str(error):
            raise TypeError(f"{name} declares reads, so its inputs are u.inputs, not u ({error}).") from error
        if reads and not reads.gap and "None" in str(error):
            error.add_note("u.gap is None unless it is declared, as in jf.Reads(gap='day').")
        if without_gaps(inputs) is None and ("NoneType" in str(error) or "None" in str(error).split()):
            raise ValueError(
                f"{name} failed with u=None ({error}). If it uses inputs, pass inputs=."
            ) from error
        if "string indexing" in str(error):
            raise ReadsByName(
                f"{name} looks up a name in an array ({error}). Pass a table with named columns, or a dict "
                "such as inputs={name: table[name] for name in table.columns}."
            ) from error
        raise
    if x.ndim > 1 or len(observation.shape) > 1:
        raise ValueError(
            f"States and observations must be scalars or vectors, but {name} has states of shape {x.shape} "
            f"and observations of shape {observation.shape}."
        )
    if transition.shape != x.shape:
        raise ValueError(
            f"{name}.initial gives states of shape {x.shape}, but its transition gives {transition.shape}."
        )
    if reads and reads.past and reads.shape != observation.shape:
        raise ValueError(
            f"{name} has observations of shape {observation.shape}, but declares a past of shape "
            f"{reads.shape}. Write jf.Reads(past={reads.past}, shape={observation.shape})."
        )
    if jnp.issubdtype(x.dtype, jnp.integer) and not transition.discrete:
        raise ValueError(f"{name}.initial gives integer states, but its transition is {transition.name}.")
    initial = _law(lambda _: initial_of(model), x)
    diffuse, unmixable = (
        isinstance(initial_of(model), Diffuse),
        getattr(model, "_mixing_obstacle", lambda: None),
    )
    exposed = bool(reads and reads.gap) and _looks_at("gap", observation_of, model, x, u)
    careless = _takes_fill(model, reads, x, u) if reads and reads.past else None
    motion = (False, False) if initial.discrete else _motion(model, x, u, transition)
    found = Structure(
        type(model), initial, transition, observation, diffuse, unmixable(), reads, careless, exposed, *motion
    )
    counts = finite.chain_counts(initial_of(model), lambda x: transition_of(model, x, u))
    chain = getattr(model, "_latent_chain", lambda u: None)(u)
    return dataclasses.replace(found, _counts=counts, _regimes=chain and finite.chain_counts(*chain))


def _looks_at(field: str, law_of: Callable[..., Any], model: Model, x: Array, u: Context) -> bool:
    """Whether one of the model's distributions depends on that field of `u`."""
    like = getattr(u, field)

    def probe(values: Array) -> Array:
        law = law_of(model, x, u._replace(**{field: values.astype(like.dtype)}))  # type: ignore[arg-type]
        if support.traits(law).sampled_only:
            return operations.draw(law, jax.random.key(0, impl="threefry2x32"))
        with jax.numpy_rank_promotion("allow"):  # The density of Categorical needs that.
            return law.log_prob(jnp.zeros(operations.value_shape(law), getattr(law, "dtype", float)))

    return dependence(probe, jnp.ones(like.shape)) != Dependence.CONSTANT


def _takes_fill(model: Model, reads: Reads, x: Array, u: Context) -> str | None:
    laws = {"transition": transition_of} | ({} if reads.condition else {"observation": observation_of})
    for name, law_of in laws.items():
        if _looks_at("past", law_of, model, x, u) and not _looks_at("known", law_of, model, x, u):
            return name
    return None


def has_point_errors(structure: Structure) -> bool:
    """Whether the measurement error is masses on a grid, so that the observation has no density."""
    law = structure.observation
    return law.name == "PointMasses" or (law.name == "Measured" and law.discrete)
