"""The compiled solve of one structure: prepare, iterate, verify, and attach the derivative."""

import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float

from ._data import Data, Triple
from ._inputs import is_traced
from ._linalg.blocked import find_dense_block
from ._linalg.convexity import plan_convexity_test
from ._linalg.dense import DenseSolver
from ._linalg.newton import DEFAULT_MEMORY_LIMIT, NewtonSolver
from ._linalg.sparse import SparseSolver
from ._methods.embedding import Embedding
from ._methods.loop import Loop
from ._methods.start import reconciled
from ._methods.state import Goal, Options
from ._methods.stopping import Units
from ._prepare.arrange import with_free_rows_unbounded
from ._prepare.equilibrate import Scales
from ._prepare.pipeline import Prepared, plan_pipeline
from ._problem import Problem, Structure
from ._progress import blank_history
from ._runtime import precision
from ._runtime.routine import Routine
from ._sensitivity import central_point
from ._solution import Errors, Solution
from ._status import Status
from ._vectors import Scalar, max_norm, select
from ._verify import finite_part, normalised, verified

FLOAT32_TOLERANCE = 1e-4
_STRUCTURES_KEPT = 16

# The scaled problem's solution and its scales, which spare a derivative the search for them.
Found = Float[Array, "pieces numbers"]


class Values(NamedTuple):
    """The part of a solution that has a derivative."""

    objective: Scalar
    x: Float[Array, " n"]
    s: Float[Array, " m"]
    z: Float[Array, " m"]


class Program:
    """Dropping a program frees its analysis and all that was compiled for it."""

    def __init__(
        self,
        structure: Structure,
        solver: lx.AbstractLinearSolver[Any] | None,
        presolve: bool,
        smoothed: bool,
    ) -> None:
        self.pipeline, shape = plan_pipeline(structure, presolve, smoothed)
        self.solver = solver or (DenseSolver() if shape.A.is_dense else SparseSolver())
        self._plan = self.solver.analyse(*shape) if isinstance(self.solver, NewtonSolver) else None
        self._block = find_dense_block(shape.A)
        limit = getattr(self.solver, "memory_limit", DEFAULT_MEMORY_LIMIT)
        self._convexity = None if structure.P is None else plan_convexity_test(structure.P, limit)
        m, n = shape.A.shape
        self._found_sizes = n, m, m, m, n, 1, 1
        self._suitable: Callable[[], Array | None] = lambda: None
        self._searches: dict[Options, Routine] = {}
        self._answer = Routine(self._values_at, lambda problem, *_: _types(problem))
        self._solve = jax.custom_jvp(self._run_search, nondiff_argnums=(0,))
        self._solve.defjvp(self._differentiate, symbolic_zeros=True)
        self.run = jax.jit(lambda *args: self._solve(*args)[0], static_argnums=0)

    def suits(self, A: Float[Array, "..."]) -> bool:
        """Whether presolve can divide by these entries, as far as they are known."""
        if A is self._suitable() or is_traced(A):
            return True
        if (suits := self.pipeline.suits(A)) and isinstance(A, Array):
            self._suitable = weakref.ref(A)
        return suits

    def _run_search(
        self, options: Options, problem: Problem, goal: Goal, guess: Triple | None
    ) -> tuple[Solution, Found]:
        def types(problem: Problem, *_: Any) -> tuple[Solution, Any]:
            return _solution_types(problem, options), precision.carrier(sum(self._found_sizes))

        carrier = precision.carrier(sum(self._found_sizes))
        key = options, carrier
        search = functools.partial(self._search, options, carrier)
        routine = self._searches.setdefault(key, Routine(search, types, options.verbose))
        return routine(problem, goal, guess)

    def _differentiate(self, options: Options, primals: Any, tangents: Any) -> Any:
        results = solution, found = self._solve(dataclasses.replace(options, polish=True), *primals)
        zero, no_change = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), results)
        moving = tangents[0], tangents[1].smoothing
        if all(type(t) is type(no_change) for t in jax.tree.leaves(moving)):
            return results, (zero, no_change)
        given = primals[0], primals[1].smoothing, found, solution.status
        change = self._answer.tangent(given, (*moving, no_change, zero.status))
        return results, (dataclasses.replace(zero, **change._asdict()), no_change)

    def _model(self, data: Data) -> Embedding:
        A = self._block.split(data.A) if self._block else data.A
        return Embedding(data._replace(A=A), self.solver, self._plan)

    def _search(
        self, options: Options, carrier: Any, problem: Problem, goal: Goal, guess: Triple | None
    ) -> tuple[Solution, Found]:
        is_32_bit_mode = goal.tol.dtype != jnp.result_type(float)
        pipeline, goal = self.pipeline, _in_working_precision(goal)
        data, valid = pipeline.arrangement.data(problem)
        bounded, status = with_free_rows_unbounded(data), jnp.array(-1)
        if self._convexity is not None and data.P is not None:
            is_convex = self._convexity.passes(data.P, _rounding(problem._P))
            status = jnp.where(is_convex, -1, Status.nonconvex)
        if goal.smoothing is not None:
            valid &= (goal.smoothing >= 0) & (goal.smoothing < jnp.inf)
        status = jnp.where(valid, status, Status.invalid_data)

        offset = jnp.where(valid, problem.offset, 0).astype(float)
        sizes = max_norm(finite_part(bounded.b)), max_norm(data.c)
        units = Units(Scales(), *sizes, offset, -1 if problem.negated else 1)
        prepared = pipeline.run(bounded)
        inner, scales = units._replace(scales=prepared.scales), prepared.scales
        if pipeline.is_dualised:
            inner = Units(scales, units.c_size, units.b_size, -units.offset, -units.sign)
        goal = goal._replace(smoothing=_scaled(goal.smoothing, valid, scales))
        guess = guess and prepared.enter(pipeline.arrangement.enter(guess))
        model, rounding = self._model(prepared.data), _rounding(problem._A, problem.b)
        if rounding > _rounding():
            model = reconciled(model, rounding)
        # Data rounded to 32 bits may have no solution to 64, yet one that is good enough.
        fallback = FLOAT32_TOLERANCE if is_32_bit_mode else None
        point, outcome = Loop(model, inner, goal, options, fallback).run(guess, status)
        found = precision.in_pieces(
            jnp.concatenate([v.ravel() for v in (*point, *scales)]), carrier
        )

        status = outcome.status
        is_ray = (status == Status.primal_infeasible) | (status == Status.dual_infeasible)
        if pipeline.is_dualised:
            exchanged = Status.primal_infeasible + Status.dual_infeasible - status
            status = jnp.where(is_ray, exchanged, status)
        point = normalised(bounded, prepared.leave(point, 1.0 - is_ray), status)
        smoothed = goal.smoothing is not None and goal.smoothing > 0
        tol = jnp.maximum(goal.tol, fallback or 0)
        status, errors = verified(bounded, point, status, units, tol, smoothed, rounding)
        values = self._values(problem, data, offset, point, 1.0 - is_ray)
        largest = float(jnp.finfo(_callers_dtype(problem)).max)
        values, errors = jax.tree.map(
            lambda v: jnp.where(v == v, jnp.clip(v, -largest, largest), 0), (values, errors)
        )
        fields = outcome._replace(status=status)._asdict() | values._asdict()
        return Solution(errors=errors, **fields), found

    def _values(
        self, problem: Problem, data: Data, offset: Scalar, point: Triple, tau: Scalar | float
    ) -> Values:
        objective = data.objective(point.x) + offset
        vectors = self.pipeline.arrangement.leave(data, point, tau)
        return Values(-objective if problem.negated else objective, *vectors)

    def _values_at(
        self, problem: Problem, smoothing: Scalar | None, found: Found, status: Array
    ) -> Values:
        """What `_search` gives if it ends as optimal, as a differentiable function."""
        solved = status == Status.optimal
        # Harmless numbers stand in for a failure, so that no NaN reaches a shared gradient.
        numbers = jnp.where(solved, precision.whole(found), 1)
        *point, rows, cols, primal, dual = jnp.split(numbers, np.cumsum(self._found_sizes[:-1]))
        scales, (data, _) = (
            Scales(rows, cols, *primal, *dual),
            self.pipeline.arrangement.data(problem),
        )
        prepared: Prepared = self.pipeline.run(with_free_rows_unbounded(data), scales)
        smoothing = _scaled(smoothing, solved, scales)
        centre = central_point(self._model, prepared.data, smoothing, Triple(*point), solved)
        offset = problem.offset.astype(float)
        values = self._values(problem, data, offset, prepared.leave(centre, 1.0), 1.0)
        return select(solved, values, jax.lax.stop_gradient(values))


def _in_working_precision(goal: Goal) -> Goal:
    tol, smoothing, time_limit = jax.tree.map(
        lambda v: v.astype(float), (goal.tol, goal.smoothing, goal.time_limit)
    )
    tol = jnp.maximum(tol, FLOAT32_TOLERANCE) if tol.dtype == jnp.float32 else tol
    return Goal(tol, goal.max_steps, smoothing, time_limit)


def _rounding(*arrays: Any) -> float:
    """The relative precision of the coarsest of these and of the working type."""
    dtypes = jnp.result_type(float), *(array.dtype for array in arrays)
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def _scaled(smoothing: Scalar | None, valid: Bool[Array, ""], scales: Scales) -> Scalar | None:
    if smoothing is None:
        return None
    return jnp.where(valid, smoothing.astype(float), 0) * scales.primal * scales.dual


def _callers_dtype(problem: Problem) -> Any:
    """The narrowest type in the data, so that a float32 network stays one."""
    arrays = jax.tree.leaves((problem.c, problem.b, problem._A, problem._P))
    return min((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)


def _types(problem: Problem) -> Values:
    shapes = (), problem.c.shape, problem.b.shape, problem.b.shape
    return Values(*(jax.ShapeDtypeStruct(shape, _callers_dtype(problem)) for shape in shapes))  # type: ignore[arg-type]


def _solution_types(problem: Problem, options: Options) -> Solution:
    values: Any = _types(problem)
    count, flag = (jax.ShapeDtypeStruct((), dtype) for dtype in (jnp.int32, bool))
    counts: Any = dict.fromkeys(("status", "iterations", "factorisations", "centring_steps"), count)
    history = jax.eval_shape(lambda: blank_history(options.history)) if options.history else None
    errors = Errors(*[values.objective] * 3)
    return Solution(**values._asdict(), **counts, centred=flag, errors=errors, history=history)


_program = functools.lru_cache(_STRUCTURES_KEPT)(Program)
_analysing = threading.RLock()  # so that threads with one structure share its program


def program_for(
    problem: Problem,
    solver: lx.AbstractLinearSolver[Any] | None,
    presolve: bool,
    smoothed: bool,
    check: bool = True,
) -> Program:
    with _analysing:
        program = _program(problem._structure, solver, presolve, smoothed)
        if not check or program.suits(problem._A):
            return program
        return _program(problem._structure, solver, False, smoothed)
