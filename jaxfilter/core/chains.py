"""Transition matrices: their constraint, their stationary probabilities and how long each state lasts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.core.constraints import Constraint, Simplex
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import is_traced

# The elimination is written out for so many states, and is a loop for more.
_UNROLLED = 8


@dataclasses.dataclass(frozen=True)
class TransitionMatrix(Simplex):
    """Row i holds the chances of moving from state i. The coordinates are log odds against staying."""

    impossible: tuple[tuple[bool, ...], ...] | None = None
    """The moves that an estimator holds at zero; None until it has seen the start."""

    def contains(self, value: ArrayLike) -> Bool[ArrayLike, ""]:
        shape = np.shape(value)
        return len(shape) == 2 and shape[0] == shape[1] and super().contains(value)

    def for_start(self, value: Any) -> Constraint:
        zeros = np.zeros(value.shape, bool) if is_traced(value) else np.asarray(value) == 0
        return TransitionMatrix(tuple(map(tuple, zeros.tolist())))

    def _places(
        self, size: int
    ) -> tuple[Bool[np.ndarray, "k k"], Bool[np.ndarray, "k k"], Int[np.ndarray, " k"]]:
        """The possible moves, those with a coordinate, and in each row the one that has none."""
        possible = np.ones((size, size), bool) if self.impossible is None else ~np.array(self.impossible)
        bases = np.where(np.diagonal(possible), np.arange(size), possible.argmax(axis=1))
        return possible, possible & (np.arange(size)[None, :] != bases[:, None]), bases

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        size = len(self.impossible) if self.impossible else int(free.size**0.5) + 1
        possible, moving, _ = self._places(size)
        logits = jnp.append(0.0, free)[np.cumsum(moving).reshape(size, size) * moving]
        return jnp.where(possible, jax.nn.softmax(jnp.where(possible, logits, -jnp.inf)), 0.0)

    def unconstrain(self, value: ArrayLike) -> Float[Array, "..."]:
        logs = jnp.log(as_float(value))
        _, moving, bases = self._places(len(logs))
        rows, columns = np.nonzero(moving)
        return logs[rows, columns] - logs[rows, bases[rows]]

    def __str__(self) -> str:
        return "a square matrix of probabilities in which each row sums to 1"


transition_matrix: Constraint = TransitionMatrix()


def _as_matrix(matrix: Any) -> Any:
    """A concrete matrix is checked, and stays in NumPy."""
    matrix = as_float(matrix) if is_traced(matrix) else np.asarray(matrix, float)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not square or not (is_traced(matrix) or transition_matrix.contains(matrix)):
        given = f"has shape {matrix.shape}"
        if square:
            given = f"its rows sum to {matrix.sum(axis=1).round(6).tolist()}"
            given = "it has a negative entry" if (matrix < 0).any() else given
            given += ". Its columns sum to 1, so transpose it" * bool(transition_matrix.contains(matrix.T))
        raise ValueError(f"A transition matrix must be {transition_matrix}, but {given}.")
    return matrix


def stationary_probabilities(matrix: ArrayLike) -> Float[Array, " k"]:
    """The probabilities of a Markov chain's states that its transition matrix leaves unchanged.

    They are found by elimination with no subtraction (Grassmann, Taksar and Heyman 1985), so they are precise
    even if moves are very rare, and they can be differentiated.

    Args:
        matrix: Row i holds the probabilities of moving from state i.

    Raises:
        ValueError: The rows are not probabilities, or the chain has separate parts that it never leaves, and
            so no single answer. Inside JAX transformations the latter gives NaN.

    Example:
        >>> import jaxfilter as jf
        >>> print(jf.stationary_probabilities([[0.9, 0.1], [0.3, 0.7]]).round(2))
        [0.75 0.25]
    """
    matrix = _as_matrix(matrix)
    require_stationary(matrix)
    return _stationary(matrix)


def require_stationary(matrix: Any) -> None:
    """Raise unless some state can be reached from all, which makes the stationary distribution unique."""
    if is_traced(matrix):
        return
    reaches = (np.asarray(matrix) > 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        reaches = reaches @ reaches
    if not reaches.all(axis=0).any():
        raise ValueError(
            "The chain has separate parts that it never leaves, so it has no single stationary distribution. "
            "Allow a move between them, or write a model that gives the probabilities of the first state."
        )


@jax.jit
def _stationary(matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    size, states = len(matrix), jnp.arange(len(matrix))

    def eliminate(carry: Any, _: None) -> Any:
        # Taking the state that is likeliest to be left keeps to the last one that the chain returns to.
        matrix, left = carry
        matrix = jnp.where(left[:, None] & left[None, :] & ~jnp.eye(size, dtype=bool), matrix, 0.0)
        exits = matrix.sum(axis=1)
        state = jnp.argmax(exits)
        inflow = matrix[:, state] / exits[state]
        return (matrix + jnp.outer(inflow, matrix[state]), left & (states != state)), (state, inflow)

    def restore(masses: Array, item: Any) -> tuple[Array, None]:
        return jnp.where(states == item[0], jnp.sum(masses * item[1]), masses), None

    start, unroll = (matrix, jnp.ones(size, bool)), size <= _UNROLLED
    (_, left), steps = lax.scan(eliminate, start, length=size - 1, unroll=unroll)
    masses = lax.scan(restore, as_float(left), at(steps, slice(None, None, -1)), unroll=unroll)[0]
    return masses / masses.sum()


def expected_durations(matrix: ArrayLike) -> Float[Array, " k"]:
    """For how many periods a Markov chain stays in each state, on average; infinite if it never leaves.

    That is one over the probability of leaving the state, as in Hamilton (1989).

    Args:
        matrix: Row i holds the probabilities of moving from state i.

    Example:
        >>> import jaxfilter as jf
        >>> print(jf.expected_durations([[0.9, 0.1], [0.25, 0.75]]).round(2))
        [10.  4.]
    """
    return _durations(_as_matrix(matrix))


@jax.jit
def _durations(matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    return 1 / jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), 0.0, matrix), axis=1)
