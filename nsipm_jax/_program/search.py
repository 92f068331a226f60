"""One structure's solve, and the same result as a differentiable function, in plain JAX."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.types import Count, Flag, Floats, Index, Number, Scalar
from .._algebra.vectors import epsilon, max_norm, select, when
from .._methods.loop import iterate
from .._methods.state import RUNNING, Counts, Goal, Log, Options, Task
from .._methods.stopping import Units
from .._methods.watch import blank_history
from .._model.data import Data, Triple
from .._model.solution import Solution
from .._model.statement import Numbers, Precision
from .._model.status import Status
from .._prepare.arrange import with_free_rows_unbounded
from .._prepare.equilibrate import Scales
from .._prepare.masks import GROWTH, penalties_for
from .._prepare.noise import without_rows_of_noise
from .._prepare.pipeline import Pipeline, Prepared
from .._prepare.presolve import Inequalities
from .._runtime.host import seconds
from .._runtime.symbolic import is_positive, resized
from .analysis import Analysis
from .retry import retried
from .sensitivity import differentiable
from .verify import Values, finite_part
from .way_back import Given, WayBack

FLOAT32_TOLERANCE = 1e-4
_LEEWAY = 30  # times the tolerance, which the last check passes if rounding explains it
Found: TypeAlias = Float[Array, "pieces numbers"]  # what spares `Answer` the search


def found_sizes(pipeline: Pipeline) -> tuple[int, ...]:
    """Of the scaled problem's x, s and z, its scales, the penalties for masks, the redundancy,
    whether the point is exact, and the needless rows."""
    (m, n), (k,) = pipeline.shape().lengths(), pipeline.equations.rows.shape
    given, rows = pipeline.arrangement.after.lengths()[1], pipeline.shape(Inequalities).lengths()[0]
    return n, m, m, m, n, 1, 1, given, k, k, 1, rows


class _Attempt(NamedTuple):
    """A solve is repeated if the last check has refused a guess, or if a penalty has failed to
    hold its masked variable."""

    may_guess: Flag
    growth: Scalar  # of the penalties
    log: Log


class Search(NamedTuple):
    analysis: Analysis
    precision: Precision
    options: Options

    def __call__(
        self, numbers: Numbers, rows: Index, goal: Goal, guess: Triple
    ) -> tuple[Solution, Found]:
        """A guess without entries is none."""
        (analysis, precision, options), pipeline = self, self.analysis.pipeline
        arrangement, rounding = pipeline.arrangement, precision.rounding
        goal, fallback_tol = _in_working_precision(goal, precision)
        stated = arrangement.statement.data(numbers)
        data, valid = arrangement.data(stated, precision.of_P)
        status = self._status_of_data(data, valid, goal)
        valid, bounded = status != Status.invalid_data, with_free_rows_unbounded(data)
        offset = jnp.where(valid, stated.constant, 0)
        b_size, c_size = max_norm(finite_part(bounded.b)), max_norm(data.c)
        clean, has_guess = without_rows_of_noise(bounded), is_positive(guess.x.size)
        redundancy = pipeline.equations.redundancy(clean, goal.tol, b_size, rounding)
        no_x = Status.dual_infeasible if pipeline.is_dualised else Status.primal_infeasible
        status = jnp.where((status == RUNNING) & redundancy.conflicts(), no_x, status)
        given, unmasked = Given(stated, arrangement, data, offset), pipeline.run(clean, redundancy)
        smoothing = _scaled(goal.smoothing, valid, unmasked.scales)
        least_penalties = penalties_for(resized(stated.c, data.c.shape), clean, unmasked, smoothing)
        deadline = goal.time_limit + when(options.has_deadline, seconds, lambda: jnp.zeros(()))

        def task_of(prepared: Prepared, may_guess: Flag) -> Task:
            shown = prepared.scales._replace(rows=prepared.scales.rows / pipeline.error_growth())
            sign = select(arrangement.statement.negated, -1, 1)
            units = Units(shown, b_size, c_size, offset, sign)
            if pipeline.is_dualised:
                units = Units(shown, c_size, b_size, -offset, -sign)
            return Task(
                analysis.model(rounding.computed, prepared.scales, prepared.data),
                units,
                goal._replace(smoothing=_scaled(goal.smoothing, valid, prepared.scales)),
                options,
                fallback_tol,
                jnp.maximum(_LEEWAY * goal.tol, fallback_tol),
                pipeline.is_dualised,
                deadline,
                may_guess,
            )

        def attempt(last: _Attempt) -> tuple[tuple[Solution, Floats], Flag, _Attempt]:
            penalties = least_penalties * last.growth
            scales = pipeline.for_larger_costs(unmasked.scales, last.growth)
            penalised = clean._replace(c=clean.c + penalties)
            prepared = pipeline.run(penalised, redundancy, scales, unmasked.needless)
            start = when(
                has_guess,
                lambda: prepared.enter(_completed(data, arrangement.enter(data, guess))),
                lambda: prepared.data.fitted(Triple(*[jnp.zeros(0)] * 3)),
            )
            task = task_of(prepared, last.may_guess)
            outcome = iterate(task, start, has_guess, status, last.log)
            way_back = WayBack(given, rows, precision, penalties, prepared, task)
            solution, is_withdrawn = way_back.solution(outcome)
            parts = outcome.point, scales, penalties, redundancy.kept, redundancy.excess
            pieces = jax.tree.leaves((parts, outcome.is_exact, unmasked.needless))
            found = jnp.concatenate([jnp.ravel(piece) for piece in pieces])
            log = outcome.log.counted(centring_steps=-outcome.log.counts.centring_steps)
            grows = penalties.any() & (last.growth < GROWTH) & ~outcome.is_guessed
            later = _Attempt(jnp.array(False), last.growth * jnp.where(grows, GROWTH, 1), log)
            return (solution, found), is_withdrawn & (grows | outcome.is_guessed), later

        log = Log(Counts(*[jnp.int32(0)] * 3), blank_history(options.history))
        may_guess = jnp.asarray(smoothing is None or smoothing == 0)
        solution, found = retried(attempt, _Attempt(may_guess, jnp.ones(()), log))
        return solution, precision.carrier.in_pieces(found)

    def _status_of_data(self, data: Data, valid: Flag, goal: Goal) -> Count:
        status = jnp.array(RUNNING)
        if self.analysis.convexity and data.P:
            is_convex = self.analysis.convexity.passes(data.P, self.precision.of_P)
            status = jnp.where(is_convex, status, Status.nonconvex)
        if goal.smoothing is not None:
            valid &= (goal.smoothing >= 0) & (goal.smoothing < jnp.inf)
        return jnp.where(valid, status, Status.invalid_data)


class Answer(NamedTuple):
    """What `Search` gives if it ends as optimal. Otherwise the derivative is zero."""

    analysis: Analysis
    precision: Precision

    def __call__(
        self, numbers: Numbers, smoothing: Scalar | None, found: Found, status: Count
    ) -> Values:
        (analysis, precision), pipeline = self, self.analysis.pipeline
        solved, one, sizes = status == Status.optimal, jnp.ones(()), found_sizes(pipeline)
        # Harmless numbers stand in for a failure, so that no NaN reaches a shared gradient.
        found = jnp.where(solved, precision.carrier.whole(found, sum(sizes)), 1)
        *point, rows, cols, primal, dual, penalties, kept, excess, is_exact, needless = (
            jax.lax.split(found, sizes)
        )
        scales = Scales(rows, cols, primal[0], dual[0])
        stated = pipeline.arrangement.statement.data(numbers)
        data, _ = pipeline.arrangement.data(stated, precision.of_P)
        clean = without_rows_of_noise(with_free_rows_unbounded(data))
        redundancy = pipeline.equations.stage(kept, excess, 0 * kept)
        penalised = clean._replace(c=clean.c + penalties)
        prepared = pipeline.run(penalised, redundancy, scales, needless > 0)
        smoothing = _scaled(smoothing, solved, scales)
        model_of = functools.partial(analysis.model, precision.rounding.computed)
        at = scales, Triple(*point), is_exact[0] > 0, solved
        moving = prepared.leave(differentiable(model_of, prepared.data, smoothing, *at), one)
        values = Given(stated, pipeline.arrangement, data, stated.constant).values(moving, one)
        return select(solved, values, jax.lax.stop_gradient(values))


def _completed(data: Data, guess: Triple) -> Triple:
    """A plain x comes without multipliers, and so needs its slacks."""
    slacks = (data.b - data.A.mv(guess.x)) * ~data.cones.is_equation
    return select(guess.z.any(), guess, guess._replace(s=slacks))


def _in_working_precision(goal: Goal, precision: Precision) -> tuple[Goal, Number]:
    """Also the tolerance to fall back on: data of 32 bits may have no solution to 64."""
    tol, smoothing, time_limit = jax.tree.map(
        lambda v: v.astype(float), (goal.tol, goal.smoothing, goal.time_limit)
    )
    tol = jnp.maximum(tol, FLOAT32_TOLERANCE) if tol.dtype == jnp.float32 else tol
    goal = goal._replace(tol=tol, smoothing=smoothing, time_limit=time_limit)
    return goal, select(precision.carrier.format.eps > epsilon(), FLOAT32_TOLERANCE, 0.0)


def _scaled(smoothing: Scalar | None, valid: Flag, scales: Scales) -> Scalar | None:
    if smoothing is None:
        return None
    return jnp.where(valid, smoothing.astype(float), 0) * scales.primal * scales.dual
