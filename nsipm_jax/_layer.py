"""A problem as a layer of an equinox network."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._linalg.solver import LinearSolver
from ._methods.base import Method
from ._model.inputs import is_traced
from ._model.problem import FIELDS, Problem
from ._model.solution import Solution
from ._model.unsolved import watched
from ._solve import solve

_INPUTS = "c", "b", "A", "P"
_TRAINABLE = *_INPUTS, "cones"


class ConicLayer(eqx.Module):
    """Maps one of a problem's arrays to the optimal x, for one example at a time.

    Args:
        problem: Supplies everything else.
        input: The array that the call replaces: "c", "b", "A" or "P".
        trainable: Which of "c", "b", "A", "P" and "cones" get a gradient. The others
            are held apart from the layer's leaves, so no optimiser can change them.
        method, tol, max_steps, linear_solver, smoothing, nan_if_unsolved: As for `solve`.
    """

    weights: dict[str, PyTree]
    _fixed: "_Constant" = eqx.field(static=True)
    _input: str = eqx.field(static=True)
    _options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        input: str = "c",
        *,
        trainable: tuple[str, ...] = (),
        method: Method | None = None,
        tol: float = 1e-8,
        max_steps: int = 200,
        linear_solver: LinearSolver | None = None,
        smoothing: float = 0.0,
        nan_if_unsolved: bool = False,
    ) -> None:
        if input not in _INPUTS:
            raise ValueError(f"input must be one of {_INPUTS}, not {input!r}")
        for name in trainable:
            if name not in _TRAINABLE or name == input or getattr(problem, FIELDS[name]) is None:
                raise ValueError(f"{name!r} cannot be trainable: name another array, or 'cones'")
        self.weights = {name: getattr(problem, FIELDS[name]) for name in trainable}
        self._fixed, self._input = _Constant(problem), input
        options = dict(
            method=method,
            tol=tol,
            max_steps=max_steps,
            linear_solver=linear_solver,
            smoothing=smoothing,
            nan_if_unsolved=nan_if_unsolved,
        )
        self._options = tuple(options.items())

    @property
    def problem(self) -> Problem:
        """The problem, with the trained weights."""

        def where(problem: Problem) -> list[PyTree]:
            return [getattr(problem, FIELDS[name]) for name in self.weights]

        fixed = self._fixed.value
        return eqx.tree_at(where, fixed, list(self.weights.values())) if self.weights else fixed

    def solve(self, value: ArrayLike, *, warm_start: Solution | None = None) -> Solution:
        """The whole solution, with its status."""
        problem = self.problem.replace(**{self._input: value})  # type: ignore[arg-type]
        return solve(problem, warm_start=warm_start, **dict(self._options))

    def __call__(self, value: ArrayLike, *, key: jax.Array | None = None) -> Array:
        """The optimal x. A problem that is not solved causes a `StatusWarning`."""
        solution = self.solve(value)
        return watched(solution.x, solution.status)

    def __repr__(self) -> str:
        trainable = f"; trainable: {', '.join(self.weights)}" if self.weights else ""
        return f"ConicLayer({self._input} -> x; {self._fixed.value._summary()}{trainable})"


class _Constant:
    """A pytree that JAX treats as one static value."""

    def __init__(self, value: Problem) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constant):
            return False
        ours, theirs = map(jax.tree.leaves, (self.value, other.value))
        return self.value._structure == other.value._structure and all(map(_is_same, ours, theirs))

    def __hash__(self) -> int:
        return hash(self.value._structure)

    def __repr__(self) -> str:
        return repr(self.value)


def _is_same(a: Array, b: Array) -> bool:
    return a is b or (not is_traced((a, b)) and a.dtype == b.dtype and np.array_equal(a, b))
