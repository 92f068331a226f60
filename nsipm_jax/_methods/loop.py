"""The one loop, which takes a solve through its phases."""

import jax
import jax.numpy as jnp

from .._algebra.types import Count, Flag, Truth
from .._algebra.vectors import both, either, first_true, infinity, negation, select, when
from .._model.data import Triple
from .._model.status import Status
from .base import Step
from .dahl_andersen import DahlAndersen
from .embedding import Point
from .outcome import Outcome, outcome_of
from .phases import Phase, Verdict
from .polishing import tried
from .start import first_point
from .state import RUNNING, Grade, Graded, Log, Plan, Polished, Progress, State, Task
from .stopping import Distances
from .targets import Target, at_fixed_tau
from .verdict import judged
from .watch import Watch

_IDLE_GAMMA = 0.8  # of a step that centres while tau is free, when mu must fall


def iterate(task: Task, guess: Triple, has_guess: Truth, status: Count, log: Log) -> Outcome:
    """Runs the method, unless `status` is settled already. The log goes on."""
    watch, cold = Watch(task), task.model.start()
    w, is_warm = when(has_guess, lambda: first_point(task, guess), lambda: (cold, False))
    starts_with_guess = either(has_guess, negation(task.model.cones.has_inequalities))
    given = Point.of(select(has_guess, guess, cold.over(1.0)))

    def run(carry: tuple[State, Graded]) -> tuple[State, Graded]:
        """Steps, until a verdict sends the solve to another point, to the finish or to its end."""
        state, ray = carry
        own = task.for_feasibility(state.phase == Phase.SEEKING)
        own = own._replace(model=state.plan.relaxation.of(own.model))
        last = jax.lax.while_loop(
            lambda state: (state.verdict >= Verdict.FAR) & (state.phase < Phase.GUESSING),
            lambda state: _advance(own, watch, state),
            _restarted(own, state),
        )
        ray = select(state.verdict == Verdict.RAY, state.best, ray)
        finishes = both(either(starts_with_guess, task.options.polish), _may_finish(task, last))
        ended = last._replace(phase=jnp.where(last.phase < Phase.GUESSING, last.phase, Phase.DONE))
        return when(finishes, lambda: tried(task, watch, last, given, is_warm), lambda: ended), ray

    is_out = log.counts.iterations >= task.goal.max_steps
    status = jnp.where((status == RUNNING) & is_out, Status.max_steps, status)
    conditions = status != RUNNING, both(starts_with_guess, task.may_guess), is_warm
    phase = first_true(conditions, [Phase.DONE, Phase.GUESSING, Phase.WARM, Phase.ITERATING])
    first = watch.started(_first_state(task, w, phase, log))
    last, ray = jax.lax.while_loop(lambda c: c[0].phase != Phase.DONE, run, (first, first.best))
    return outcome_of(task, last, ray, status)


def _may_finish(task: Task, state: State) -> Flag:
    is_near = state.best.distances.optimal <= jnp.sqrt(state.tol)
    polishes = both(task.options.polish, is_near & (task.smoothing == 0))
    is_early = (state.phase == Phase.GUESSING) | (state.phase == Phase.TRYING)
    return is_early | (state.phase == Phase.FINISHING) & polishes


def _advance(task: Task, watch: Watch, state: State) -> State:
    """All phases share Dahl and Andersen's step, and so one factorisation in the program. The items
    of a batch therefore need not be in the same phase."""
    phase, w, r, progress = state.phase, state.w, state.r, state.progress
    model = task.model._replace(caution=progress.caution, is_warm=phase == Phase.WARM)
    centres, smooths = phase == Phase.CENTRING, phase == Phase.SMOOTHING
    # After a step that gained nothing some block is too near its boundary, so the next centres.
    goal = select(progress.was_idle, infinity(), jnp.where(centres, state.plan.goal_mu, 0))
    least_gamma = _IDLE_GAMMA * progress.was_idle
    target = when(
        phase <= Phase.SEEKING,
        lambda: Target(model.mu(w), jnp.zeros_like(w.s), least_gamma=least_gamma),
        lambda: at_fixed_tau(model, w, goal, task.smoothing * smooths, progress.mu),
    )
    # Without an interior, no central point has less of the residuals at the same mu. So at a fixed
    # tau, one that is as good as none stays, even where the row's own terms have vanished.
    removes: Truth = select(centres, target.lowers, state.verdict <= Verdict.UNRESOLVED)
    counts = target.frees_tau | r.exceeds_rounding()
    r = r._replace(dual=r.dual * removes, primal=r.primal * removes * counts)

    def after(step: Step) -> State:
        new = judged(task, state, target, step, watch.is_late(step))
        return new._replace(
            log=watch.recorded(new.log, new.w, new.r, step.length, state.is_polishing)
        )

    method = task.options.method
    return when(
        isinstance(method, DahlAndersen) or target.frees_tau,
        lambda: after(method._step(model, w, r, target)),
        lambda: after(DahlAndersen()._step(model, w, r, target)),
    )


def _unmeasured(w: Point) -> Graded:
    return Graded(w, Distances(*[infinity()] * 4), jnp.int32(Grade.FAR), infinity())


def _first_state(task: Task, w: Point, phase: Count, log: Log) -> State:
    return State(
        phase=phase,
        verdict=jnp.int32(Verdict.FAR),
        tol=task.goal.tol,
        w=w,
        r=jax.tree.map(jnp.zeros_like, jax.eval_shape(task.model.residuals, w)),
        best=_unmeasured(w),
        progress=Progress.none(),
        anchor=None if task.goal.smoothing is None else w,
        plan=Plan.first(w),
        polished=Polished.none(w),
        log=log,
    )


def _restarted(task: Task, state: State) -> State:
    """From the cold start, the last iterate, the last above the smoothing, or the best point."""
    centres = state.phase == Phase.CENTRING
    is_cold = ~centres & ((state.verdict == Verdict.RAY) | (state.verdict == Verdict.STUCK))
    best = select(is_cold, _unmeasured(task.model.start()), state.best)
    w = select(state.phase == Phase.SMOOTHING, state.anchor or best.point, best.point)
    w = select(centres, state.w, w)
    tol = select(~centres & (state.verdict == Verdict.STUCK_NEAR), task.loose_tol, state.tol)
    r, verdict = task.model.residuals(w), jnp.int32(Verdict.FAR)
    progress = select(is_cold, Progress.none(), state.progress._replace(caution=jnp.ones(())))
    return state._replace(verdict=verdict, tol=tol, w=w, r=r, best=best, progress=progress)
