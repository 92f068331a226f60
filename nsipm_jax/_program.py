"""The compiled solve of one structure: prepare, iterate, attach the derivative, verify."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx

from ._batching import independent_items, traced_once
from ._data import Data, Triple
from ._inputs import is_traced
from ._linalg.blocked import DenseBlock, find_dense_block
from ._linalg.convexity import ConvexityTest, plan_convexity_test
from ._linalg.dense import DenseSolver
from ._linalg.newton import DEFAULT_MEMORY_LIMIT, NewtonSolver
from ._linalg.sparse import SparseSolver
from ._methods.embedding import Embedding
from ._methods.loop import Loop
from ._methods.state import Goal, Options, Outcome
from ._methods.stopping import Units
from ._prepare.arrange import with_free_rows_unbounded
from ._prepare.equilibrate import Scales
from ._prepare.pipeline import Pipeline, Prepared, plan_pipeline
from ._problem import Problem, Structure
from ._sensitivity import tangent
from ._solution import Solution
from ._status import Status
from ._vectors import Scalar, max_norm, select
from ._verify import finite_part, normalised, verified

_STRUCTURES_KEPT = 16


class LinearPlans(NamedTuple):
    factorisation: Any
    block: DenseBlock | None


class Plans(NamedTuple):
    """The results of the analysis. They are arguments, so no program embeds them."""

    pipeline: Pipeline
    solver: LinearPlans
    convexity: ConvexityTest | None


class Task(NamedTuple):
    """What the loop is given, in scaled units."""

    data: Data
    goal: Goal
    units: Units
    guess: Triple | None
    status: Any  # a failure, if the data rules out a solve


class Job(NamedTuple):
    data: Data
    units: Units
    offset: Scalar
    prepared: Prepared
    task: Task


class Program:
    """Dropping a program frees its analysis and all that was compiled for it."""

    def __init__(
        self,
        structure: Structure,
        solver: lx.AbstractLinearSolver[Any] | None,
        presolve: bool,
        smoothed: bool,
    ) -> None:
        pipeline, shape = plan_pipeline(structure, presolve, smoothed)
        self.solver = solver or (DenseSolver() if shape.A.is_dense else SparseSolver())
        plan = self.solver.analyse(*shape) if isinstance(self.solver, NewtonSolver) else None
        limit = getattr(self.solver, "memory_limit", DEFAULT_MEMORY_LIMIT)
        convexity = None if structure.P is None else plan_convexity_test(structure.P, limit)
        self.plans = Plans(pipeline, LinearPlans(plan, find_dense_block(shape.A)), convexity)
        self.run = jax.jit(self._run, static_argnums=0)
        # Differentiation calls the loop a second time.
        self._iterate = traced_once(self._run_loop, static_argnums=0)

    @functools.cached_property
    def _device_plans(self) -> Plans:
        with jax.ensure_compile_time_eval():
            return jax.device_put(self.plans)

    def plans_for(self, *arguments: Any) -> Plans:
        # A transformation may span devices or hosts, which only NumPy arrays suit.
        return self.plans if is_traced(arguments) else self._device_plans

    def _run(
        self, options: Options, plans: Plans, problem: Problem, goal: Goal, guess: Triple | None
    ) -> Solution:
        job = self.prepare(plans, problem, goal, guess)
        return self.finish(
            plans, problem, job, *self._central_point(options)(job.task, plans.solver)
        )

    def prepare(self, plans: Plans, problem: Problem, goal: Goal, guess: Triple | None) -> Job:
        pipeline = plans.pipeline
        data, valid = pipeline.arrangement.data(problem)
        frozen, status = jax.lax.stop_gradient(with_free_rows_unbounded(data)), jnp.array(-1)
        if plans.convexity is not None and frozen.P is not None:
            rounding = max(
                float(jnp.finfo(v.dtype).eps) for v in jax.tree.leaves((problem._P, data.c))
            )
            status = jnp.where(plans.convexity.passes(frozen.P, rounding), -1, Status.nonconvex)
        if goal.smoothing is not None:
            valid &= (goal.smoothing >= 0) & (goal.smoothing < jnp.inf)
        status = jnp.where(valid, status, Status.invalid_data)

        offset = jnp.where(valid, problem.offset, 0).astype(float)
        sizes = max_norm(finite_part(frozen.b)), max_norm(frozen.c)
        units = Units(Scales(), *sizes, jax.lax.stop_gradient(offset), -1 if problem.negated else 1)
        prepared = pipeline.run(with_free_rows_unbounded(data))
        inner, scales = units._replace(scales=prepared.scales), prepared.scales
        if pipeline.is_dualised:
            inner = Units(scales, units.c_size, units.b_size, -units.offset, -units.sign)
        if goal.smoothing is not None:
            goal = goal._replace(
                smoothing=jnp.where(valid, goal.smoothing, 0) * scales.primal * scales.dual
            )
        guess = guess and jax.lax.stop_gradient(prepared.enter(pipeline.arrangement.enter(guess)))
        return Job(data, units, offset, prepared, Task(prepared.data, goal, inner, guess, status))

    def loop(self, options: Options, task: Task, plans: LinearPlans) -> Loop:
        A, P = task.data.A, task.data.P
        A = plans.block.split(A) if plans.block else A.constant()
        data = task.data._replace(A=A, P=P and P.constant())
        return Loop(
            Embedding(data, self.solver, plans.factorisation), task.units, task.goal, options
        )

    def _run_loop(self, options: Options, task: Task, plans: LinearPlans) -> tuple[Triple, Outcome]:
        def run(task: Task, plans: LinearPlans) -> tuple[Triple, Outcome]:
            return self.loop(options, task, plans).run(task.guess, task.status)

        has_callbacks = options.verbose or task.goal.time_limit is not None
        return (run if has_callbacks else independent_items(run))(task, plans)

    def _central_point(self, options: Options) -> Any:
        """The loop as a function that is differentiable in the data and the smoothing."""

        @jax.custom_jvp
        def central_point(task: Task, plans: LinearPlans) -> Any:
            return self._iterate(options, task, plans)

        @central_point.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            (task, plans), (changed, _) = primals, tangents
            point, outcome = self._central_point(dataclasses.replace(options, polish=True))(
                task, plans
            )
            model = Embedding(task.data, self.solver, plans.factorisation)
            solved, changes = (
                outcome.status == Status.optimal,
                (changed.data, changed.goal.smoothing),
            )
            change = tangent(model, task.goal.smoothing, point, solved, changes)
            return (point, outcome), (change, jax.tree.map(_zero_tangent, outcome))

        return central_point

    def finish(
        self, plans: Plans, problem: Problem, job: Job, point: Triple, outcome: Outcome
    ) -> Solution:
        status, goal = outcome.status, job.task.goal
        is_ray = (status == Status.primal_infeasible) | (status == Status.dual_infeasible)
        if plans.pipeline.is_dualised:
            status = jnp.where(
                is_ray, Status.primal_infeasible + Status.dual_infeasible - status, status
            )
        frozen = jax.lax.stop_gradient(with_free_rows_unbounded(job.data))
        point = normalised(frozen, job.prepared.leave(point, 1.0 - is_ray), status)
        smoothed = goal.smoothing is not None and goal.smoothing > 0
        status, errors = verified(
            frozen, jax.lax.stop_gradient(point), status, job.units, goal.tol, smoothed
        )
        objective = job.units.sign * (job.data.objective(point.x) + job.offset)
        values = objective, *plans.pipeline.arrangement.leave(job.data, point, 1.0 - is_ray)
        values = select(status == Status.optimal, values, jax.lax.stop_gradient(values))
        dtype = _callers_dtype(problem)
        objective, x, s, z, errors = jax.tree.map(
            lambda v: jnp.nan_to_num(v.astype(dtype)), (*values, errors)
        )
        fields = outcome._replace(status=status)._asdict()
        return Solution(objective=objective, x=x, s=s, z=z, errors=errors, **fields)


_program = functools.lru_cache(_STRUCTURES_KEPT)(Program)


def program_for(
    problem: Problem,
    solver: lx.AbstractLinearSolver[Any] | None,
    presolve: bool,
    smoothed: bool,
    check: bool = True,
) -> Program:
    program = _program(problem._structure, solver, presolve, smoothed)
    if not check or is_traced(problem._A) or program.plans.pipeline.suits(problem._A):
        return program
    return _program(problem._structure, solver, False, smoothed)


def _callers_dtype(problem: Problem) -> Any:
    """The narrowest type in the data, so that a float32 network stays one."""
    arrays = jax.tree.leaves((problem.c, problem.b, problem._A, problem._P))
    return min((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)


def _zero_tangent(leaf: Any) -> Any:
    return jax.custom_derivatives.zero_from_primal(leaf, symbolic_zeros=False)
