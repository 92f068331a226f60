"""The entry point."""

import functools
import numbers
from types import UnionType
from typing import Any, cast, overload

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ._algebra.types import Count
from ._linalg.solver import LinearSolver
from ._methods.base import Method
from ._methods.dahl_andersen import DahlAndersen
from ._methods.state import MOST_POLISHING_STEPS, Goal, Options
from ._model import inputs
from ._model.data import Triple
from ._model.delivery import delivered
from ._model.inputs import Given, is_traced
from ._model.problem import Problem, StandardProblem
from ._model.solution import Report, Solution, StandardSolution
from ._program.compiled import program_for
from ._program.forms import in_best_form
from ._runtime import fork

THOROUGH = object()  # a value of `polish` that asks for the option `is_thorough`
_MOST_RECORDED = 10**7  # steps, whose history takes nearly a gigabyte
_PLAIN = frozenset([int, float, bool, type(None)])


@overload
def solve(problem: Problem, method: Method | None = None, **options: Any) -> Solution: ...
@overload
def solve(
    problem: StandardProblem, method: Method | None = None, **options: Any
) -> StandardSolution: ...
def solve(  # type: ignore[misc]
    problem: Problem | StandardProblem,
    method: Method | None = None,
    *,
    tol: ArrayLike = 1e-8,
    max_steps: int = 200,
    linear_solver: LinearSolver | None = None,
    polish: bool = True,
    smoothing: ArrayLike = 0.0,
    warm_start: Solution | StandardSolution | ArrayLike | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    presolve: bool = True,
    history: bool = False,
    throw: bool = False,
    nan_if_unsolved: bool = False,
) -> Solution | StandardSolution:
    """Solve a conic problem. It needs no `jit`, and works under every transformation.

    Args:
        problem: A `Problem` or a `StandardProblem`.
        method: `DahlAndersen()` by default; or `SkajaaYe()` or `DualBarrier()`.
        tol: The bound on the relative errors. Where the solve is in float32 it is at least 1e-4.
        max_steps: The most iterations.
        linear_solver: `DenseSolver()`, `SparseSolver()` or any lineax solver. By default the
            dense one if the matrices are filled, and otherwise the sparse one.
        polish: Finish at the solution itself, as far as the cones allow, and find `centred`.
            If False, that happens only under differentiation.
        smoothing: If positive, return the central point with z = -smoothing F'(s),
            which is a smooth function of the data.
        warm_start: An earlier solution of a problem of the same size, or a guess of x.
        time_limit: Seconds of iterating, compilation apart.
        verbose: Print a table of the iterations.
        presolve: Simplify the problem first, and solve its dual if that is cheaper.
        history: Record the iterations in `solution.history`.
        throw: Raise an error unless the status is `optimal`.
        nan_if_unsolved: Unless it is, give NaN for x, s, z and the objective.
    """
    original, problem = problem, checked_problem("problem", problem)
    if method is not None:
        _check_kind("method", method, Method, "a method, such as DahlAndersen()")
    if linear_solver is not None:
        example = "a lineax solver, such as SparseSolver()"
        _check_kind("linear_solver", linear_solver, lx.AbstractLinearSolver, example)

    given: tuple[PyTree, ...] = (
        tol,
        max_steps,
        smoothing,
        time_limit,
        bool(polish),
        bool(verbose),
        bool(history),
        polish is THOROUGH,
    )
    if _PLAIN.issuperset(map(type, given)):
        options, goal = _plain_settings(jax.config.jax_enable_x64, method, *given)  # type: ignore[attr-defined]
    else:
        options, goal = settings(method, *given)

    guess = None if warm_start is None else checked_guess(warm_start, problem)
    problem = in_best_form(problem) if linear_solver is None else problem
    program = program_for(problem, linear_solver, bool(presolve), goal.smoothing is not None)
    solution = program.run(options, problem, goal, guess)
    solution, _ = delivered(solution, throw=throw, nan_if_unsolved=nan_if_unsolved)
    return in_form_of(original, solution)


def checked_problem(name: str, problem: Problem | StandardProblem) -> Problem:
    fork.require_threads()
    if type(problem) is not Problem:
        _check_kind(name, problem, Problem | StandardProblem, "a Problem")
        problem = problem._problem if isinstance(problem, StandardProblem) else problem
    if problem.c.ndim != 1 or problem.b.ndim != 1:
        raise ValueError(f"{name} holds a batch of numbers; solve it with jax.vmap")
    return problem


def _check_kind(name: str, value: object, kind: type | UnionType, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {value!r}")


def settings(
    method: Method | None = None,
    tol: ArrayLike = 1e-8,
    max_steps: Given = 200,
    smoothing: ArrayLike = 0.0,
    time_limit: float | None = None,
    polish: bool = True,
    verbose: bool = False,
    history: bool = False,
    is_thorough: bool = False,
) -> tuple[Options, Goal]:
    if not is_traced(max_steps) and not (
        isinstance(max_steps, numbers.Integral) and int(max_steps) >= 0
    ):
        raise ValueError(f"max_steps must be an integer of at least 0, not {max_steps!r}")
    if history and (is_traced(max_steps) or max_steps > _MOST_RECORDED):
        raise ValueError(
            "the history has a row for each of max_steps, which must therefore be a plain integer "
            f"of at most {_MOST_RECORDED}"
        )
    smoothed = is_traced(smoothing) or np.any(smoothing != 0)
    goal = Goal(
        _setting("tol", tol, positive=True),
        max_steps.astype(np.int32)
        if is_traced(max_steps)
        else cast(Count, np.int32(min(max_steps, 2**31 - 1))),
        _setting("smoothing", smoothing) if smoothed else None,
        _setting("time_limit", np.inf if time_limit is None else time_limit),
    )
    rows = max_steps + MOST_POLISHING_STEPS + 1 if history else 0
    return Options(
        method or DahlAndersen(), rows, polish, verbose, time_limit is not None, is_thorough
    ), goal


@functools.lru_cache(256, typed=True)
def _plain_settings(x64: bool, *given: PyTree) -> tuple[Options, Goal]:
    """Checking these takes longer than a tiny solve."""
    return settings(*given)


def _setting(name: str, value: Given, positive: bool = False) -> PyTree:
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, not of shape {np.shape(value)}")
    if is_traced(value):
        return value.astype(float)
    if isinstance(value, str) or not (value > 0 if positive else value >= 0):
        raise ValueError(
            f"{name} must be {'positive' if positive else 'at least 0'}, not {value!r}"
        )
    return np.asarray(value, jnp.result_type(float))


def checked_guess(start: Solution | StandardSolution | ArrayLike, problem: Problem) -> Triple:
    if not isinstance(start, Report | Triple):
        if not isinstance(start, jax.Array | np.ndarray | list | tuple):
            raise TypeError(f"warm_start must be a Solution or an array x, not {start!r}")
        x = inputs.vector("warm_start", start, problem.c.size, f"c has {problem.c.size} entries")
        return Triple(x, *np.zeros((2, problem.b.size), x.dtype))
    if isinstance(start, StandardSolution):
        guess = Triple(
            start.x, jnp.append(jnp.zeros_like(start.y), start.x), jnp.append(-start.y, start.s)
        )
    else:
        guess = Triple(start.x, start.s, start.z)
    if (guess.x.shape, guess.z.shape) != (problem.c.shape, problem.b.shape):
        raise ValueError(
            f"warm_start has x and z of shapes {guess.x.shape} and {guess.z.shape}, "
            f"but the problem needs {problem.c.shape} and {problem.b.shape}"
        )
    return guess


def in_form_of(
    problem: Problem | StandardProblem, solution: Solution
) -> Solution | StandardSolution:
    if type(problem) is Problem or not isinstance(problem, StandardProblem):
        return solution
    m = problem._A.shape[0]
    fields = {name: getattr(solution, name) for name in Report.__dataclass_fields__}
    return StandardSolution(**fields, y=-solution.z[:m], s=solution.z[m:])
