"""Impulse responses: exact for a linear model, and otherwise simulated (Koop, Pesaran and Potter 1996)."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.addresses import element_labels
from jaxfilter.core.arguments import as_inputs, as_key, as_model, require_possible, to_numpy
from jaxfilter.core.columns import by_column
from jaxfilter.core.context import blank_past, reads_of, unit_of
from jaxfilter.core.model import Model
from jaxfilter.core.precision import FilterWarning
from jaxfilter.core.structure import Structure, describe
from jaxfilter.core.timing import with_gaps
from jaxfilter.engine.filter import Filter
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.shocked_paths import Shock, is_linear, responses
from jaxfilter.forecasting.verb import forecast, quadrature_key
from jaxfilter.forecasting.view import users_model
from jaxfilter.models.state_names import state_labels
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Gaps, frame, labels_of
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


class ImpulseResponse(eqx.Module):
    """How a shock changes what is expected. Row h is h periods after it, so row 0 is its impact.

    For a model that is not linear it is the generalised response of Koop, Pesaran and Potter (1996).

    Attributes:
        state: The change in the state's mean.
        state_error: Its Monte Carlo standard error.
        variance_error: That of `variance`.

    Example:
        >>> import jaxfilter as jf
        >>> jf.impulse_response(jf.models.LocalLevel(1.0, 0.5), horizon=2).to_frame()["state"].tolist()
        [0.5, 0.5]
    """

    observation: Float[Array, "horizon *observation"]
    """The change in the mean; in the centre, if the tails are too heavy for a mean."""
    state: Float[Array, "horizon *state"]
    variance: Float[Array, "horizon *observation"]
    """The change in the observation's variance, which is all that a shock to volatility moves."""
    observation_error: Float[Array, "horizon *observation"]
    """The Monte Carlo standard error; zero for a linear model."""
    state_error: Float[Array, "horizon *state"]
    variance_error: Float[Array, "horizon *observation"]
    _columns: tuple[Any, ...] = eqx.field(static=True, default=())
    _names: tuple[str, ...] = eqx.field(static=True, default=())

    def to_frame(self) -> "pd.DataFrame":
        """A row for each period after the shock, and columns for each field."""
        import pandas as pd

        index = pd.RangeIndex(len(self.state), name="period")
        fields = [side + end for end in ("", "_error") for side in ("observation", "state", "variance")]
        names = {field: self._names if field.startswith("state") else self._columns for field in fields}
        return pd.concat([frame(index, {f: getattr(self, f)}, names[f]) for f in fields], axis=1)


def impulse_response(
    model: Model,
    y: ArrayLike | None = None,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    horizon: int | None = None,
    future_inputs: PyTree = None,
    shock: int | str | ArrayLike = 0,
    size: ArrayLike = 1.0,
    state: ArrayLike | None = None,
    num_paths: int = 10_000,
) -> ImpulseResponse:
    """The expected future with one more shock in its first period, less the expected future without it.

    It is exact for a linear model. Otherwise it depends on the starting point and on the shock's size and
    sign, and is the average over pairs of paths with the same other shocks (Koop, Pesaran and Potter 1996).

    Args:
        model: The model, at the parameter values wanted. With `y` it may be a `Posterior`.
        y: Observations, to shock the period that follows them. The next three are then as in `forecast`.
        method: A filter.
        key: A JAX key. Without it any paths are drawn with a fixed one.
        inputs: The inputs of `y`.
        horizon: The number of periods, with that of the shock: 20, or as many as `future_inputs` has.
        future_inputs: The inputs of those periods. Without `y`, gaps are 1 unless these are `Gaps`.
        shock: The position or the name of an element of the state. Its shock of one standard deviation is
            orthogonal to those before it, and moves the later ones that are correlated with it. "observation"
            or "observation[i]" is the same for the observation's error. An array is added to the state.
        size: A multiple of that shock.
        state: The state before the shock, in place of `y`. By default it is drawn from `initial`.
        num_paths: How many pairs of paths to simulate, if the model is not linear.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.Structural(jf.components.ARIMA(ar=[0.5], scale=2.0))
        >>> jf.impulse_response(model, horizon=3).observation.round(2).tolist()
        [2.0, 1.0, 0.5]
    """
    require_count("num_paths", num_paths, 2)
    if horizon is None:
        rows = [
            len(leaf)
            for leaf in jax.tree.leaves(future_inputs, is_leaf=lambda x: isinstance(x, list))
            if np.ndim(leaf)
        ]
        horizon = rows[0] if rows else 20
    require_count("horizon", horizon, 1)
    if y is None:
        if inputs is not None or method is not None:
            raise ValueError("inputs and method go with y. Give the inputs after the shock as future_inputs.")
        outlook = _without_data(as_model(model), state, future_inputs, int(horizon))
    elif state is not None:
        raise ValueError("Start either after y or from a state, not both.")
    else:
        ahead = forecast(
            model, y, method, key=key, inputs=inputs, horizon=horizon, future_inputs=future_inputs
        )
        outlook = eqx.tree_at(lambda o: o.usable, ahead._outlook, ahead._outlook.usable & ~_is_flat(ahead))
    own = users_model(outlook.model)
    names, columns = state_labels(own), labels_of(y).columns
    asked = _as_shock(shock, size, own, outlook, columns)
    key = quadrature_key(None if key is None else as_key(key, "impulse_response"))
    fields, moves = responses(outlook, asked, key, int(num_paths))
    if not is_traced(fields) and outlook.usable:
        if not moves:
            raise ValueError(
                f"The element {shock!r} has no continuous shock of its own, apart from those before it. "
                "Choose another, or give shock as an array to add to the state."
            )
        if np.isnan(fields[0]).any() or np.isnan(fields[1]).any():
            message = "Some paths leave the range of the model, so the response is NaN. Try a smaller size."
            warnings.warn(message, FilterWarning, stacklevel=2)
    return ImpulseResponse(*fields, columns, names)  # type: ignore[call-arg, arg-type]


def _is_flat(ahead: Any) -> Any:
    """Whether a response needs a state that the data have not identified."""
    outlook = ahead._outlook
    return not is_linear(outlook) and outlook.structure.diffuse and jnp.isinf(outlook.belief.variance()).any()


def _without_data(model: Model, state: Any, inputs: PyTree, horizon: int) -> Outlook:
    inputs = by_column(model, inputs)
    if unit_of(model) and not isinstance(inputs, Gaps):
        inputs = Gaps(np.ones(horizon), inputs)
    try:
        inputs = with_gaps(model, as_inputs(inputs, horizon), None)
        structure = describe(model, inputs)
    except ValueError as error:
        raise ValueError(str(error).replace("inputs", "future_inputs")) from None
    require_possible(model, None, inputs)
    belief: Any = None
    if state is not None:
        belief = Particles(jnp.zeros(1), _like_state(state, structure.state_shape, "state")[None])
    method: Any = None  # No filter has run, and the paths need none.
    key, past = quadrature_key(None), blank_past(reads_of(model))
    return Outlook(model, method, belief, inputs, key, jnp.array(True), structure, horizon, past=past)


def _like_state(values: Any, shape: tuple[int, ...], name: str) -> Array:
    values = as_float(values) if is_traced(values) else to_numpy(values, name)
    if (
        values.size != math.prod(shape)
        or values.ndim > 1
        or not (is_traced(values) or np.isfinite(values).all())
    ):
        raise ValueError(f"{name} must hold finite numbers in the state's shape {shape}, not {values}.")
    return as_float(values).reshape(shape)


def _require_possible_move(structure: Structure, change: np.ndarray) -> None:
    finite = len(structure._counts or structure._regimes or ())
    if finite and change[-finite:].any():
        raise ValueError("A regime cannot be added to. Compare the forecasts of different regimes instead.")
    if structure.transition._traits.whole and (change % 1).any():
        raise ValueError(f"The state holds whole numbers, so size times shock must too, not {change}.")


def _as_shock(shock: Any, size: Any, model: Model, outlook: Outlook, columns: tuple[Any, ...]) -> Shock:
    if np.ndim(size) or not (is_traced(size) or np.isfinite(to_numpy(size, "size"))):
        raise ValueError(f"size must be one finite number, not {size!r}.")
    shape = (structure := describe(model, outlook.inputs)).state_shape
    if not isinstance(shock, str | int | np.integer):
        direction = _like_state(shock, shape, "shock").ravel()
        if not is_traced((direction, size)):
            _require_possible_move(structure, np.asarray(direction) * to_numpy(size, "size"))
        return Shock(False, None, direction, as_float(size))
    states = state_labels(model) or element_labels("state", shape)
    errors = element_labels("observation", outlook.structure.observation.shape)
    known: dict[Any, Any] = {f"observation[{name}]": (True, i) for i, name in enumerate(columns)}
    known |= {name: (True, i) for i, name in enumerate(errors)}
    known |= {name.removesuffix("[0]"): (False, i) for i, name in enumerate(states)}
    known |= {key: (False, i) for i, name in enumerate(states) for key in (i, name)}
    if shock not in known:
        raise ValueError(
            f"shock must be a position from 0 to {len(states) - 1}, an array, or one of "
            f"{', '.join([*states, *errors])}, not {shock!r}."
        )
    observed, element = known[shock]
    return Shock(observed, element, None, as_float(size))
