"""What a filter is: a module of settings that can start a belief and advance it by one observation."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.structure import Structure
from jaxfilter.engine.codes import Code
from jaxfilter.engine.needs import Need, unmet


class Step(NamedTuple):
    """What a filter returns at one time.

    Args:
        state: Any pytree that stands for the filtered distribution. The next step is given it.
        increment: The log density of this observation given the earlier ones.
        warning: A status code, or 0 for none.
    """

    state: PyTree
    increment: Float[Array, ""]
    """The log density of this observation given the earlier ones."""
    warning: Int[Array, ""] | int = 0
    """A doubt about accuracy, or the cause of a failure, as a status code."""


class WholeSeries(NamedTuple):
    """What a filter returns that looks at all observations at once."""

    increments: Float[Array, " time"]
    """Shares of the log-likelihood. Robust standard errors take their gradients for scores, so each should
    approximate the log density of its observation given the earlier ones. The total is the method's best
    estimate. `filter` reports it too, and warns if the one-sided steps sum to more than 0.01 a step from
    it."""
    smooth: Callable[[int, PRNGKeyArray | None], tuple[Belief, Array | None]]
    """From a number of paths and a key, the smoothed beliefs stacked along time, and the paths or None."""
    warnings: Int[Array, " time"] | int = 0
    """A status code for each time, or one for all."""
    error: Float[Array, ""] | None = None
    """The method's own estimate of the error of the total."""


class Smoother(NamedTuple):
    """A backward pass, and when it applies."""

    name: str
    run: Callable[..., Any]
    """From a `Problem`, the number of whole paths to draw (often zero) and a key for them, a `Smoothed`."""
    follows: str
    """The filters that it suits, to follow the words "it needs"."""
    needs: tuple[Need, ...] = ()
    random: bool = False
    """Whether it needs a key even when it draws no paths."""


class Filter(eqx.Module):
    """A filtering algorithm and its settings. One driver runs all of them over time.

    Choose one from `jf.filters` and pass it as `method`. To write your own, subclass this with the settings
    as fields, and give `init` and `step`; the parts are in `jf.extend`.

    Example:
        >>> import jaxfilter as jf
        >>> method = jf.filter(jf.models.LocalLevel(1.0, 0.5), [0.3, 1.2, 0.8, 1.9]).method
        >>> isinstance(method, jf.Filter), type(method).__name__, method.random
        (True, 'Kalman', False)
    """

    random: ClassVar[bool] = False
    """Whether it needs a key."""
    smooth: ClassVar[bool] = True
    """Whether, for a fixed key, its likelihood is continuous in the parameters."""
    rough: ClassVar[bool] = False
    """Whether a deterministic likelihood has jumps the size of its error, which small differences magnify."""
    unbiased: ClassVar[bool] = False
    """Whether its likelihood is exact, or right on average over keys."""
    recompute: ClassVar[bool] = True
    """Whether a gradient does better to redo each step from a large state than to store its working."""
    exact_diffuse: ClassVar[bool] = False
    """Whether `init` takes a flat prior. If not, the driver starts it from the first observation."""
    needs: ClassVar[tuple[Need, ...]] = ()
    """What it needs of a model."""
    smoothers: ClassVar[tuple[Smoother | str, ...]] = ()
    """The smoothers that can follow it, best first. By default its `whole_series` or its beliefs decide."""
    _forward_parameters: ClassVar[int] = 0
    """Up to this many parameters, the likelihood's gradient is cheaper in forward mode."""
    _light: ClassVar[bool] = False
    """Whether a run is short beside its compilation, so that idle steps cost less than more programs."""
    _heavy: ClassVar[bool] = False
    """Whether its loops over large arrays repay all of the compiler's optimisations."""
    _rounding_gain: ClassVar[float] = 1.0
    """How many times its settings magnify the rounding of states and observations."""
    _takes_fixed_key: ClassVar[bool] = False
    """Whether it measures its own Monte Carlo error, and so may run as the default without a key."""
    _watch_is_dear: ClassVar[bool] = False
    """Whether a search does better to run without `_watched`, and again with it where a status is read."""
    _takes_point_errors: ClassVar[bool] = False
    """Whether it can do without a density of the observation, which errors on a grid of masses lack."""
    _bounds_error: ClassVar[bool] = False
    """Whether its likelihood is exact but for a small numerical error, which it checks itself."""
    _places_jumps: ClassVar[bool] = False
    """Whether its gradient follows a threshold in the state, or the end of a support, as that moves."""

    @property
    def _exact(self) -> bool:
        """Whether a sampler on its likelihood has the true posterior as its target."""
        return self.unbiased or self._bounds_error

    @property
    def _moves_points(self) -> bool:
        """Whether its gradient follows points that move with the parameters, and may cross a jump."""
        return self.random

    def obstacle(self, structure: Structure) -> str | None:
        """Why it cannot serve such a model, to follow the word 'because'; None if it can."""
        return unmet(self.needs, structure)

    def recommended(self, structure: Structure) -> bool:
        """Whether it may be chosen automatically for such a model, given that it can serve it."""
        return True

    def specialise(self, structure: Structure) -> Self:
        """The filter with every setting that was left open chosen for such a model."""
        return self

    @abc.abstractmethod
    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        """Condition the distribution `prior` of the first state on the first observation."""

    @abc.abstractmethod
    def step(self, model: Model, state: PyTree, datum: Datum) -> Step:
        """Move the state forward one period and condition it on the next observation."""

    def belief(self, state: PyTree) -> Belief:
        """The filtered distribution that a state stands for. By default the state is that belief."""
        return state

    def refined(self) -> Self | None:
        """A finer version to try when this one, chosen automatically, doubts its accuracy."""
        return None

    def predicted_belief(self, model: Model, belief: Belief, u: PyTree) -> Belief | None:
        """`belief` one period later, before its observation; None leaves that to the library.

        Forecasts and residuals use it. Applied to its own result, it must keep the class and the shapes.
        """
        return None

    def whole_series(self, model: Model, prior: Any, data: Datum) -> WholeSeries:
        """The likelihood and the smoother from all the `data` at once, which is stacked along time.

        If a filter defines it, `log_likelihood`, `smooth` and the estimators use it. Filtered states,
        forecasts, residuals and `online` keep to `init` and `step`, which see no later observation.
        """
        raise NotImplementedError(f"{type(self).__name__} takes one observation at a time.")

    def _successors(self, doubt: int, structure: Structure) -> "tuple[Filter | str | None, ...]":
        """What to try, best first, when this filter was chosen automatically and reported the code `doubt`.

        A name stands for that filter at its defaults. None is passed over, and so is a filter that cannot
        serve the model or lacks a key.
        """
        return (self.refined(),) if doubt in (Code.GRID_COARSE, Code.ERROR_GRID_COARSE) else ()

    def _shortcut(self, structure: Structure, totals: bool) -> "Filter | None":
        """A quicker, `_provisional` filter for the default to try first, where a doubt can be mended.

        With `totals`, only the likelihood is wanted.
        """
        return None

    def _shortcut_for_many(self, structure: Structure) -> "Filter | None":
        """A `_shortcut` that saves too little for one run, but repays its compilation over thousands."""
        return None

    @property
    def _reported(self) -> "Filter":
        """The filter that results name for it."""
        return self

    @property
    def _provisional(self) -> bool:
        """Whether it serves only some parameters and data, so that any doubt or failure discards its run."""
        return False

    def _smooth_and_unbiased(self) -> "tuple[Filter, Filter] | None":
        """A deterministic version to guide a sampler and an unbiased one to correct it, if it has both."""
        return None

    def _as_default(self, structure: Structure) -> Self:
        """The filter as it first runs when it was chosen automatically."""
        return self

    def _ignores_padding(self, structure: Structure) -> bool:
        """Whether missing times after the last change nothing. The driver sees to that only for steps."""
        return type(self).whole_series is Filter.whole_series

    def _forward_limit(self, structure: Structure) -> int:
        """`_forward_parameters`, for such a model."""
        return self._forward_parameters

    def _repeated_prediction(self, model: Model, belief: Belief, u: PyTree) -> Belief | None:
        """`predicted_belief`, where it is to be taken many periods on."""
        return self.predicted_belief(model, belief, u)

    def _forecast_origin(self, model: Model, state: PyTree) -> tuple[Model, Belief]:
        """The model and the belief from which a forecast starts."""
        return model, self.belief(state)

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """The arrays of a stored state, by path, in today's form whichever release wrote them."""
        return arrays

    def _as_released(self) -> "Filter":
        """The filter that gives the numbers that this one gave in the first release."""
        return self

    def _watched(self, first: Step) -> Step:
        """The first step of a run, with room in its state for what shows the error that builds up later."""
        return first

    def _all_steps(self, model: Model, data: Datum) -> Step | None:
        """What `init` and `step` give at every time, stacked, if it has a quicker way to that."""
        return None

    def _increments(self, model: Model, data: Datum) -> tuple[Array, Array] | None:
        """Each time's share of the likelihood and status code, if it has a quicker way to those alone."""
        return None

    def _before_first(self, structure: Structure) -> PyTree | None:
        """A state for `_any_step` to start from, if `init` is too large to compile apart from `step`."""
        return None

    def _any_step(self, model: Model, state: PyTree, datum: Datum, first: Array) -> Step:
        """`init` with the model's own prior if this is the `first` time, and otherwise `step`."""
        raise NotImplementedError(f"{type(self).__name__} takes its first step apart.")

    def _stated_error(self, state: PyTree) -> Float[Array, ""] | None:
        """The error of the log-likelihood by the record in a run's last state, if that measures it."""
        return None

    def _sweep(self, model: Model) -> Callable[..., PyTree] | None:
        """A stand-in for the driver's `lax.scan` over time, if it can take all steps at once."""
        return None

    def _bare_steps(self, problem: Any) -> Step | None:
        """The last state with all increments and doubts, if it has a quicker way to the likelihood alone."""
        return None

    def __repr__(self) -> str:
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        shown = [
            f"{name}={value!r}"
            for name, value in settings.items()
            if name.startswith("num_") or eqx.is_array(value) or value != defaults[name]
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def count_field(default: int | None, *, kw_only: bool = False) -> Any:
    """A static field for a whole number, which may be given as a NumPy integer."""
    return eqx.field(
        default=default,
        static=True,
        kw_only=kw_only,
        converter=lambda n: n.item() if hasattr(n, "item") else n,
    )
