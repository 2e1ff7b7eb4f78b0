"""What can go wrong in a run: each code, with its cause and a remedy."""

import enum
import zlib

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxfilter.core.integers import WRAPPED
from jaxfilter.core.precision import in_precision


class Code(enum.IntEnum):
    """Failures make the log-likelihood minus infinity. Codes from 100 are doubts about accuracy."""

    OK = 0
    INVALID_PARAMETER = 1
    INFINITE_OBSERVATION = 2
    IMPOSSIBLE_OBSERVATION = 3
    NOT_A_NUMBER = 4
    PARTLY_MISSING = 5
    NOT_PROBABILITIES = 6
    NO_TRANSITION_DENSITY = 10
    NO_MOMENTS = 11
    EMPTY_PRIOR = 20
    HISTORY_FULL = 21
    GRID_EDGE = 100
    GRID_COARSE = 101
    FEW_PARTICLES = 102
    GRID_SPIKY = 103
    GRID_TAIL = 104
    GRID_MUST_MOVE = 105
    UNINFORMATIVE_MEAN = 110
    UNREAD_VARIANCE = 111
    WIDE_ANGLE = 115
    ENSEMBLE_LOST = 116
    NO_SAMPLER = 120
    THIN_TAILS = 121
    UNEVEN_WEIGHTS = 122
    FEW_ANCESTORS = 123
    ERROR_GRID_COARSE = 130
    ERROR_GRID_EDGE = 131
    MISSED_ROOTS = 132
    MERGING_ROOTS = 133
    STUCK_MOVES = 140
    FEW_VALUES = 141
    LOST_DIGITS = 150
    COARSE_FLOATS = 151
    WRAPPED_INTEGERS = 152
    SEVERAL_MODES = 160
    UNEVEN_PATHS = 161
    FEW_DRAWS = 162
    SHORT_BLOCKS = 163
    NOT_NORMAL = 164
    FLAT_SKIPPED = 165
    NO_MODE = 166
    STEPS_DISAGREE = 167
    FEW_LINEAGES = 170
    NOISY_LIKELIHOOD = 171
    BEYOND_PARTICLES = 172
    TRANSPORT_BIAS = 173
    SPARSE_DRAWS = 174
    MERGED_HISTORIES = 190


_MESSAGES: dict[int, str] = {
    Code.OK: "The filter ran without trouble.",
    Code.INVALID_PARAMETER: "A parameter is outside its constraint. Keep each within the range it declares.",
    Code.INFINITE_OBSERVATION: "The observation at index {time} is infinite. Use NaN for a missing value.",
    Code.IMPOSSIBLE_OBSERVATION: (
        "The observation at index {time} is impossible: it has zero density at every state considered. "
        "Check it against the support of the observation distribution, or mark it as missing with NaN."
    ),
    Code.NOT_A_NUMBER: (
        "The model's density is NaN or infinite at index {time}. "
        "Check for a zero or negative scale, an overflow, or NaN in the inputs."
    ),
    Code.PARTLY_MISSING: (
        "The observation at index {time} is partly missing, and its distribution has no marginal density. "
        "Mark the whole row as missing, or use Gaussian or independent components."
    ),
    Code.NOT_PROBABILITIES: (
        "The probabilities of the state at index {time} are negative or NaN, or do not sum to one. Each row "
        "of a transition matrix holds the moves from one state, which jf.param(jf.transition_matrix) checks."
    ),
    Code.NO_TRANSITION_DENSITY: (
        "The transition to index {time} has no density, because part of the state moves without noise, so "
        "particles cannot be smoothed. Use a Gaussian filter, or give every component some noise."
    ),
    Code.NO_MOMENTS: (
        "A distribution of the model has no finite mean and variance at index {time}, which this filter "
        "needs. Lighten its tails, or use Grid or a particle filter."
    ),
    Code.UNINFORMATIVE_MEAN: (
        "The mean of the observation does not depend on the state, so this filter learns nothing from the "
        "data. Use Grid or a particle filter, or transform the data, as to log squares for a volatility."
    ),
    Code.UNREAD_VARIANCE: (
        "At index {time} the variance of the observation depends on a part of the state that is far from "
        "known. This filter learns only through the mean, so the result may be far off. Name no filter."
    ),
    Code.WIDE_ANGLE: (
        "A normal curve fits the angle at index {time} poorly, because its noise has heavy tails or its "
        "prediction spans much of the circle, so the result may be inaccurate. Use Grid or a particle filter."
    ),
    Code.ENSEMBLE_LOST: (
        "The observation at index {time} is far outside the ensemble's prediction: it is an outlier, or the "
        "ensemble has lost the state. Raise inflation or num_members."
    ),
    Code.GRID_EDGE: (
        "Probability reached the edge of the grid at index {time}, so the result may be inaccurate. "
        "Look for an outlier there, allow heavier tails in the model, or raise the grid's width."
    ),
    Code.GRID_TAIL: (
        "The data up to index {time} call for earlier states beyond the edge of the grid, so the result may "
        "be inaccurate. Check that the parameters suit the data, as in their scale, and that no stale values "
        "repeat; or raise the grid's width and num_points together."
    ),
    Code.GRID_MUST_MOVE: (
        "A grid that stays in place does not suit the model at index {time}, so the result may be far off: "
        "the state wanders, is observed sharply or has heavy tails, or a density jumps. Use Grid(), which "
        "moves, or name no filter."
    ),
    Code.GRID_SPIKY: (
        "The grid is too coarse at index {time} for the peaks of the state's density, so the result may be "
        "inaccurate. Raise num_points, or if the observations are very sharp, use ErrorGrid."
    ),
    Code.GRID_COARSE: (
        "The grid is too coarse at index {time}, so the result may be inaccurate. Raise num_points."
    ),
    Code.FEW_PARTICLES: (
        "Most of the weight fell on one particle at index {time}, so the result may be inaccurate. "
        "Look for an outlier there, allow heavier tails in the model, or raise num_particles."
    ),
    Code.LOST_DIGITS: (
        "At index {time} a very large variance shrinks by more digits than {float} holds, so the result may "
        "be inaccurate. {precision}Narrow the prior, or if it is flat make it a proper one that is no wider "
        "than it need be. For a linear Gaussian model, make it dist.Diffuse and use Kalman, which is exact "
        "for that. Centring the regressors helps too."
    ),
    Code.COARSE_FLOATS: (
        "At index {time} the numbers are too large beside their changes for {float}, so the result may be "
        "inaccurate. {precision}It may also help to subtract a typical level from the data and the state."
    ),
    Code.WRAPPED_INTEGERS: WRAPPED,
    Code.NO_MODE: (
        "The search for the most likely path of the states found no maximum, so the result may be "
        "inaccurate. Check that every observation has noise, and is possible along the path with no shocks; "
        "or use Continuous or Bootstrap."
    ),
    Code.SEVERAL_MODES: (
        "The states have more than one mode at index {time}, and a Gaussian approximation sees only one, so "
        "the result may be inaccurate. Use Bootstrap with many particles."
    ),
    Code.UNEVEN_PATHS: (
        "The weights of the drawn paths are very uneven from index {time}, so the states are far from "
        "Gaussian there and the result may be inaccurate. Use Laplace(resample=True), or Bootstrap."
    ),
    Code.FEW_DRAWS: (
        "The Monte Carlo error of the log-likelihood is above 0.05, or on a long series 0.05 for each root "
        "of a thousand observations. Raise num_draws."
    ),
    Code.SHORT_BLOCKS: (
        "The log-likelihood changes when the blocks of weights are doubled, so it may be biased. "
        "Raise block_length, or use Laplace(resample=True)."
    ),
    Code.NOT_NORMAL: (
        "The filtered state is far from normal at index {time}, so one-sided estimates may be inaccurate. "
        "Use Bootstrap with many particles."
    ),
    Code.STEPS_DISAGREE: (
        "The one-sided increments do not add up to the log-likelihood of the whole series, so the filtered "
        "states may be inaccurate. Use smooth, or a particle filter."
    ),
    Code.FLAT_SKIPPED: (
        "The observation at index {time} sees a flat state but cannot pin it down, as with a count of "
        "zero, so one-sided estimates leave it out. Give the first state a proper distribution, or smooth."
    ),
    Code.NO_SAMPLER: (
        "The regression gave no valid Gaussian sampler at index {time}, so the filter fell back on the "
        'predictive distribution and may be inaccurate. Use sampler="piecewise" or "product", '
        "or raise num_draws."
    ),
    Code.THIN_TAILS: (
        "The sampler's tails are too thin at index {time}, so the result may be biased by more than its "
        'spread over keys suggests. Use sampler="piecewise" or "product", or a particle filter.'
    ),
    Code.UNEVEN_WEIGHTS: (
        "The sampler fits poorly at index {time}: its weights are uneven, so the result may be inaccurate. "
        "Raise num_iterations, num_nodes or num_draws, or choose another sampler."
    ),
    Code.FEW_ANCESTORS: (
        "The prediction for index {time} rests on single draws of the state before, so the result may be "
        'inaccurate. Look for an outlier there, raise num_ancestors, or use predictive="inner".'
    ),
    Code.ERROR_GRID_COARSE: (
        "The grid of errors is too coarse for the transition noise at index {time}, so the result may be "
        "inaccurate. Raise num_points or narrow the span, of the unknown error law if there is one and else "
        "of ErrorGrid. With a known law, Grid suits a quiet state better."
    ),
    Code.ERROR_GRID_EDGE: (
        "Probability reached the edge of the grid of errors at index {time}, so the result may be "
        "inaccurate. Look for an outlier there, or raise num_points or widen the span."
    ),
    Code.MISSED_ROOTS: (
        "The observation at index {time} has roots that the filter did not find or had no room for, so the "
        "result may be inaccurate. Raise num_roots, or give them in the roots method of an InvertibleModel."
    ),
    Code.MERGING_ROOTS: (
        "The observation at index {time} is near a turning point of the measurement equation, where a grid "
        "of errors converges slowly, so the result may be inaccurate. Use Grid, with enough points."
    ),
    Code.EMPTY_PRIOR: (
        "A prior has almost no mass within its parameter's constraint, so no particles could be drawn from "
        "it. Move the prior into the range that the parameter declares."
    ),
    Code.HISTORY_FULL: (
        "The store of past observations was full at index {time}, and SMC2 needs them all. "
        "Make room for a longer series."
    ),
    Code.FEW_LINEAGES: (
        "By index {time} the particles are near copies of a handful of ancestors, because part of the state "
        "hardly moves, so the result may be far off. Give that part more noise, make it a parameter to fit "
        "or to learn with SMC2, or raise num_particles a great deal."
    ),
    Code.NOISY_LIKELIHOOD: (
        "By index {time} the log-likelihood has a Monte Carlo error that nears or passes 1, so it moves by "
        "whole log points between keys. Raise num_particles: the variance falls in proportion."
    ),
    Code.BEYOND_PARTICLES: (
        "By index {time} the data have drawn the state beyond the outermost particles, so the result may be "
        "far off. Look for an outlier or a shift there, let the state move faster, or use Kalman, Mesh or "
        "Grid, which follow the tails. More particles help only slowly."
    ),
    Code.TRANSPORT_BIAS: (
        "By index {time} continuous resampling has blurred a vector state that is far from Gaussian, so the "
        "result is biased. Use Bootstrap or Auxiliary with many particles."
    ),
    Code.SPARSE_DRAWS: (
        "At index {time} the result rests on a few draws of the noise, as after a sudden shift or a sharp "
        "observation, so it may be off by whole log points. Use Mesh or Grid, or far more particles."
    ),
    Code.FEW_VALUES: (
        "By index {time} the values of the parameters descend from few ancestors, so the marginal likelihood "
        "and the posterior may be far off. Raise the num_particles of SMC2 and of its filter, or num_moves."
    ),
    Code.MERGED_HISTORIES: (
        "By index {time} merging the histories of the regimes has moved the result away from that of a "
        "deeper filter, so it may be inaccurate. Raise the depth of Kim, or use MixtureKalman with a key."
    ),
    Code.STUCK_MOVES: (
        "Few parameter moves were accepted at index {time}, so the posterior may rest on few distinct "
        "values. Give SMC2 a filter with more particles, or raise num_moves."
    ),
}


def sentence(code: int, time: int) -> str:
    """The message for a code that was reported at this time."""
    text = _MESSAGES.get(code, f"The filter reported the code {code} at index {{time}}.")
    return in_precision(text).replace("{time}", str(time))


def failure(message: str) -> int:
    """A status code of a filter's own, which ends the run with a log-likelihood of minus infinity.

    The code depends only on the message, so it is the same in every process.

    Args:
        message: The cause and a remedy; "{time}" in it stands for the index of the observation.
    """
    _MESSAGES[code := -1 - zlib.crc32(message.encode()) % 2**30] = message
    return code


def doubt(message: str) -> int:
    """A status code like that of `failure`, but which only warns that the result may be inaccurate.

    Args:
        message: The cause and a remedy; "{time}" in it stands for the index of the observation.
    """
    _MESSAGES[code := 1000 + zlib.crc32(message.encode()) % 2**30] = message
    return code


def is_failure(codes: Int[Array, "..."] | int) -> Bool[Array, "..."]:
    """Which codes end a run."""
    return jnp.not_equal(codes, Code.OK) & jnp.less(codes, Code.GRID_EDGE)
