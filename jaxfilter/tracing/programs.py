"""Traced programs as values, in a form that is the same on every version of JAX."""

import logging
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import DebugInfo, Jaxpr, JaxprEqn, Literal, Var, get_opaque_trace_state, jaxprs_in_params
from jaxtyping import PyTree

Result = TypeVar("Result")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, inside a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def trace_level() -> Any:
    """A token that differs inside each nested transformation or loop."""
    return get_opaque_trace_state()


def attempt(optimised: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    """`optimised()`, or `plain()` if that fails. An error in the user's own code then comes from `plain`."""
    try:
        return optimised()
    except Warning:
        raise  # The caller has asked for warnings to be errors.
    except Exception:
        logging.getLogger("jaxfilter").debug("An optimisation failed and is left out.", exc_info=True)
    return plain()


class Program(NamedTuple):
    """Equations that compute `outputs` from `arguments` and from the values of `constants`."""

    constants: dict[Var, Any]
    arguments: Sequence[Var]
    equations: Sequence[JaxprEqn]
    outputs: Sequence[Any]
    tree: Any
    """The structure of the result, whose leaves are the outputs."""
    source: DebugInfo

    def run(self, *args: PyTree) -> PyTree:
        """The result for these arguments."""
        inputs = [*self.constants, *self.arguments]
        jaxpr = Jaxpr([], inputs, self.outputs, self.equations, debug_info=self.source)
        # Some of JAX's own functions pass through NaN, and switch this check off only while they are traced.
        with jax.debug_nans(False):
            values = jax.core.eval_jaxpr(jaxpr, [], *self.constants.values(), *jax.tree.leaves(args))
        return jax.tree.unflatten(self.tree, values)

    def returning(self, outputs: Sequence[Any]) -> "Program":
        """The program that gives a list of these values instead."""
        return self._replace(outputs=outputs, tree=jax.tree.structure([0] * len(outputs)))


def trace(function: Callable[..., PyTree], *examples: PyTree, prune: bool = True) -> Program:
    """The program of `function` for arguments like `examples`; by default only the equations it needs."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    needed, kept = set(variables(traced.outvars)), []
    for equation in reversed(traced.eqns):
        if not prune or equation.effects or needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    constants = dict(zip(traced.constvars, traced.consts, strict=True))
    source = traced.debug_info.with_unknown_names()
    return Program(constants, traced.invars, kept[::-1], traced.outvars, jax.tree.structure(shapes), source)


def called(equation: JaxprEqn) -> Any:
    """The body of a plain call; None for any other equation."""
    if equation.primitive.name not in ("jit", "closed_call"):
        return None
    return next((inner for inner in jaxprs_in_params(equation.params) if not inner.constvars), None)


def variables(atoms: Iterable[Any]) -> list[Var]:
    """The distinct operands that are not literal numbers, in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def largest_in_loops(function: Callable[..., PyTree], *examples: PyTree) -> int:
    """The size of the largest array that the body of a loop works on; huge if that cannot be read."""
    return attempt(lambda: _largest(trace(function, *examples).equations, False), lambda: sys.maxsize)


def _largest(equations: Sequence[JaxprEqn], looping: bool) -> int:
    largest = 1
    for equation in equations:
        inner = list(jaxprs_in_params(equation.params))
        loops = looping or equation.primitive.name in ("scan", "while")
        sizes = [_largest(part.eqns, loops) for part in inner]
        if looping and not inner:
            atoms = (*equation.invars, *equation.outvars)
            sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in atoms]
        largest = max([largest, *sizes])
    return largest
