"""The deterministic filter for a scalar linear model with heavy tails."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
from jaxtyping import Array, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter, Smoother, Step, count_field
from jaxfilter.engine.needs import Need
from jaxfilter.engine.watching import doubting, with_fresh
from jaxfilter.filters.additive import ADDITIVE_SCALARS, LINEAR, find_peak
from jaxfilter.filters.grid.chain import MOST_AT_ONCE
from jaxfilter.filters.mesh.audit import Audited, audited, clean
from jaxfilter.filters.mesh.belief import (
    LESSER_MODES,
    MeshBelief,
    as_belief,
    coarseness,
    likelihood_peak,
    predict_with_errors,
    transition_line,
)
from jaxfilter.filters.mesh.even import NODES, even_increments
from jaxfilter.filters.mesh.layout import Feature, Layout
from jaxfilter.filters.mesh.smoother import mesh_smoother
from jaxfilter.support.checks import require_count

_MAX_POINTS, _MAX_AUTOMATIC_POINTS = 4096, 512


def _not_smooth(structure: Structure) -> str | None:
    for law in (structure.initial, structure.transition, structure.observation)[structure.diffuse :]:
        if not law._traits.smooth:
            return f"its {law.name} density is not known to be smooth on the whole line"
    return None


class Mesh(Filter):
    """Numerical integration on an uneven mesh, for a linear scalar model with heavy-tailed errors.

    It is the filter of Kitagawa (1987) on nodes that crowd about the new observation and up to four modes,
    however far apart, and follow the log density for 10¹⁰ widths beyond them. It stays accurate after huge
    outliers and shifts, and when the state's shocks are narrower than the mesh or zero. The noise may be
    normal, stable, Student's t, Cauchy, logistic or of a few other smooth families.

    The error in the log-likelihood is typically below 1e-5 an observation. It grows after a huge outlier, and
    when shocks that are far too small let the data drag the state deep into its own tail. So each node
    carries an estimate of its error, and it warns once the total may pass 0.001, plus 2e-5 an observation. In
    float32 a shift must leave the noise resolvable, which limits it to about 10⁴ scales.

    If the steps are normal and alike at all times, and no filter is named, `log_likelihood` and the
    estimators first try 256 even nodes that span the data, which is quicker and more accurate. The mesh takes
    over if the steps are narrower than those nodes, the observations too sharp, or the state reaches their
    ends in hindsight. The result's `method` is `Mesh()` either way.

    Args:
        num_points: The number of nodes. A step costs its square. Doubling it cuts the error about a
            hundredfold, except under normal steps much narrower than the mesh, which may need 1,024 or more.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model = jf.models.GeneralLocalLevel(dist.StudentT(3, 0, 1), dist.Cauchy(0, 0.1))
        >>> print(jf.filter(model, [0.9, 1.2, 50.0, 1.1], jf.filters.Mesh()).quantile(0.5)[-1].round())
        1.0
    """

    # The nodes follow the parameters in steps, so the likelihood has jumps of the size of its error.
    rough: ClassVar[bool] = True
    _bounds_error: ClassVar[bool] = True
    needs: ClassVar = (ADDITIVE_SCALARS, LINEAR, Need("noise of a common smooth family", _not_smooth))
    smoothers: ClassVar = (Smoother("mesh", mesh_smoother, "Mesh", (Need.TRANSITION_DENSITY,)),)

    num_points: int = count_field(128)

    def __check_init__(self) -> None:
        require_count("num_points", self.num_points, 32, _MAX_POINTS)

    def recommended(self, structure: Structure) -> bool:
        return not (structure.transition.gaussian and structure.observation.gaussian)

    def refined(self) -> Self | None:
        if self.num_points >= _MAX_AUTOMATIC_POINTS:
            return None
        return dataclasses.replace(self, num_points=2 * self.num_points)

    def _shortcut(self, structure: Structure, totals: bool) -> Filter | None:
        return EvenMesh() if totals and structure._steady and structure.transition.gaussian else None

    def predicted_belief(self, model: Model, belief: Belief, u: PyTree) -> Belief:
        return belief._image(lambda x: transition_of(model, x, u))

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        shape = operations.value_shape(prior)
        mode, width = find_peak(prior, movable=False)
        layout = Layout.about(Feature(mode, 2 * width))
        layout = layout.with_features(likelihood_peak(model, datum, shape))
        mesh = layout.padded(1 + LESSER_MODES).nodes(self.num_points)
        log_prior = jax.vmap(lambda x: operations.log_density(prior, x.reshape(shape)))(mesh.points)
        return _update(model, datum, as_belief(mesh, log_prior, shape)[0])

    def step(self, model: Model, state: MeshBelief, datum: Datum) -> Step:
        shape = state.points.shape[1:]
        move = transition_line(model, datum.u, shape)
        record = state.record if isinstance(state, Audited) else clean(self.num_points)
        prior, errors = predict_with_errors(
            state, record.errors, move, [likelihood_peak(model, datum, shape)]
        )
        step = _update(model, datum, prior)
        if not isinstance(state, Audited):
            return step
        return doubting(step, *audited(record, errors, prior, step.state))

    def belief(self, state: MeshBelief) -> MeshBelief:
        return MeshBelief(state.log_weights, state.points, state.mesh)

    def _watched(self, first: Step) -> Step:
        state = first.state
        return first._replace(
            state=Audited(state.log_weights, state.points, state.mesh, clean(self.num_points))
        )

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return with_fresh(arrays, clean(self.num_points))


class EvenMesh(Mesh):
    """`Mesh`, with its likelihood taken from even nodes."""

    @property
    def _provisional(self) -> bool:
        return True

    @property
    def _reported(self) -> Filter:
        return Mesh()

    def _successors(self, doubt: int, structure: Structure) -> tuple[Filter]:
        return (Mesh(),)

    def _increments(self, model: Model, data: Datum) -> tuple[Array, Array] | None:
        return even_increments(model, data) if len(data.y) * NODES <= MOST_AT_ONCE else None


def _update(model: Model, datum: Datum, prior: MeshBelief) -> Step:
    joint = prior.log_densities + datum.log_densities(model, prior.points)
    belief, increment = as_belief(prior.mesh, joint, prior.points.shape[1:])
    return Step(belief, increment, coarseness(belief))
