"""Judging an interior-point step: what its point is worth, and which phase comes next."""

import jax.numpy as jnp

from .._algebra.matrix import take
from .._algebra.types import Count, Flag, Scalar, Truth
from .._algebra.vectors import both, epsilon, first_true, infinity, negation, select
from .._cones.faces import is_symmetric
from .base import Step
from .embedding import Residuals
from .finish import MOST_STEPS
from .phases import NEXT, Phase, Verdict
from .state import MOST_POLISHING_STEPS, Grade, Graded, Progress, State, Task
from .stopping import distances
from .targets import WELL_ABOVE, Target

_SHORT_STEP = 0.5  # after it a point is not central, whatever its proximity was
_MARGIN = 0.999  # of the tolerance, since the last check rounds differently
_COMPONENTWISE = 0.625  # the bound on that error is the tolerance to this power
# Proximities before a step, which squares them: enough for the finish, and for smoothing.
_NEAR, _CENTRAL = 0.1, 2.5e-5
_CLOSE, _DECISIVE = 1e-3, 4  # an error by norms, and a factor by which a step changes s / z
_UNDECIDED = 2  # inequalities, whose sides the finish can mend if the cost is quadratic
_PATIENCE, _GAIN = 10, 0.95  # steps in which neither the error nor mu falls to that share
_LEAST_TAU = 2  # a power of epsilon; a mu that takes tau below it falls to no purpose
_COLLAPSE = 0.01  # so short a step is most often the fault of a pivot that is too small
_MORE_CAUTION, _LESS_CAUTION = 100, 1 / 3  # after such a step, and after any other


def meets(tol: Scalar, optimal: Scalar, componentwise: Scalar | float = 0.0) -> Flag:
    return (optimal <= _MARGIN * tol) & (componentwise <= tol**_COMPONENTWISE)


def is_spent(state: State) -> Flag:
    return state.log.counts.centring_steps >= MOST_POLISHING_STEPS - MOST_STEPS


def judged(task: Task, state: State, target: Target, step: Step, is_late: Truth) -> State:
    """The state after the step."""
    w, old, polishes = step.point, state.best, state.is_polishing
    r = task.model.residuals(w)
    new = _graded(task, state, step, r)
    is_best = (new.grade > old.grade) | (new.grade == old.grade) & (new.error <= old.error)
    best = select(is_best & ~polishes | (new.grade == Grade.SMOOTHED), new, old)
    mu = select(target.frees_tau, task.model.mu(w), target.mu)
    progress = _progress(task, state, target, step, new, best, mu)
    log = state.log.counted(
        iterations=~polishes,
        factorisations=~polishes * step.factorisations,
        centring_steps=polishes,
    )
    after = state._replace(w=w, r=r, best=best, progress=progress, log=log)
    readiness = _is_ready(task, state, target, step), _shows_sides(task, state, new)
    verdict = _verdict(task, after, new, *readiness, is_late)
    phase = take(jnp.asarray(NEXT), state.phase * len(Verdict) + verdict)
    anew = progress._replace(error=infinity(), mu=infinity())
    is_above = (state.phase <= Phase.WARM) & (mu >= task.smoothing * w.tau**2)
    return after._replace(
        phase=phase,
        verdict=verdict,
        progress=select(phase == state.phase, progress, anew),
        anchor=state.anchor and select(is_above, w, state.anchor),
    )


def _graded(task: Task, state: State, step: Step, r: Residuals) -> Graded:
    smooths, seeks = state.phase == Phase.SMOOTHING, state.phase == Phase.SEEKING
    found = distances(task.model, step.point, r, task.units, task.loose_tol, ~smooths & ~seeks)
    is_optimal = meets(state.tol, found.optimal)
    is_resolved = meets(state.tol, found.optimal, found.componentwise)
    is_noise = (step.proximity < _NEAR) & (step.proximity > state.progress.error / 2)
    is_smoothed = smooths & is_resolved & (is_noise | (step.proximity < _CENTRAL))
    grade = first_true([is_smoothed, is_resolved, is_optimal], list(Grade)[::-1])
    nearest = jnp.array([found.optimal, found.primal_infeasible, found.dual_infeasible]).min()
    return Graded(step.point, found, grade, select(is_optimal, found.componentwise, nearest))


def _is_ready(task: Task, state: State, target: Target, step: Step) -> Flag:
    """Whether mu is as low as planned, and any block that is to keep its barrier nearly central."""
    cones, plan = task.model.cones, state.plan
    is_low = target.mu * step.point.gap() <= WELL_ABOVE * plan.goal_mu * state.w.gap()
    is_central = jnp.logical_not(target.lowers) & (step.proximity < _NEAR)
    is_central &= state.progress.length >= _SHORT_STEP
    return is_central | is_low & plan.is_exact & is_symmetric(cones)


def _shows_sides(task: Task, state: State, new: Graded) -> Truth:
    """By Tapia's indicators, with linear cones alone. A solve gets one early try."""
    old, w, (P, *_, cones, _) = state.w, new.point, task.model.data
    shift = (w.s * old.z) / (w.z * old.s)
    undecided = jnp.sum((shift < _DECISIVE) & (shift > 1 / _DECISIVE))
    may_try = task.may_guess & (state.log.counts.centring_steps == 0)
    shows = (undecided <= _UNDECIDED * (P is not None)) & (new.distances.optimal <= _CLOSE)
    return both(both(task.options.polish, negation(cones.is_curved)), may_try & shows)


def _verdict(
    task: Task, state: State, new: Graded, is_ready: Flag, shows_sides: Truth, is_late: Truth
) -> Count:
    phase, is_optimal, is_resolved = state.phase, new.grade > Grade.FAR, state.is_polishing
    is_resolved = select(phase == Phase.SMOOTHING, new.grade >= Grade.RESOLVED, is_resolved)
    rays = new.distances.primal_infeasible, new.distances.dual_infeasible
    is_infeasible, is_unbounded = (
        ~is_optimal & (phase <= Phase.SEEKING) & meets(task.goal.tol, ray)
        for ray in (rays[::-1] if task.is_dualised else rays)
    )
    is_enough = is_resolved & negation(task.options.polish)
    is_enough = select(task.smoothing > 0, new.grade == Grade.SMOOTHED, is_enough)
    is_enough = select(phase == Phase.SEEKING, is_optimal | is_unbounded, is_enough)
    is_out = ~state.is_polishing & (state.log.counts.iterations >= task.goal.max_steps)
    is_stuck = state.progress.idle >= _PATIENCE
    applies = {
        Verdict.FINISHED: is_infeasible | is_enough,
        Verdict.RAY: is_unbounded,
        Verdict.UNSMOOTHED: is_optimal & (task.smoothing > 0) & (phase != Phase.SMOOTHING),
        Verdict.LIMIT: is_out | is_late | is_spent(state),
        Verdict.READY: is_resolved & is_ready & (phase != Phase.SMOOTHING),
        Verdict.STUCK_NEAR: is_stuck & meets(task.loose_tol, state.best.distances.optimal),
        Verdict.STUCK: is_stuck,
        Verdict.SIDED: ~is_optimal & (phase <= Phase.WARM) & shows_sides,
        Verdict.FAR: ~is_optimal,
        Verdict.UNRESOLVED: ~is_resolved,
    }
    return first_true(list(applies.values()), [*applies, Verdict.OFF_CENTRE])


def _progress(
    task: Task, state: State, target: Target, step: Step, new: Graded, best: Graded, mu: Scalar
) -> Progress:
    """At a fixed tau, a step that lowers mu is judged by mu, and any other by its proximity."""
    last, frees_tau = state.progress, target.frees_tau
    # So near the tolerance, a free tau can lower mu for ever, and only the errors show progress.
    is_near = meets(task.loose_tol, best.distances.optimal) & (new.grade == Grade.FAR)
    mu = select(is_near & frees_tau, infinity(), mu)
    mu = select(state.phase == Phase.SMOOTHING, new.distances.optimal, mu)
    error = select(frees_tau, new.error, jnp.where(target.lowers, jnp.inf, step.proximity))
    mu_counts, is_collapse = step.point.tau > epsilon() ** _LEAST_TAU, ~(step.length > _COLLAPSE)
    falls = mu_counts & (mu < _GAIN * last.mu)
    is_record = falls | (error < _GAIN * last.error) | (new.grade > state.best.grade)
    # With a quadratic cost one step can raise mu. Those that bring it down again are not idle.
    is_idle = ~is_record & ~(mu_counts & frees_tau & (mu < _GAIN * task.model.mu(state.w)))
    return Progress(
        error=select(falls & ~frees_tau, infinity(), jnp.fmin(error, last.error)),
        mu=jnp.fmin(mu, last.mu),
        idle=(last.idle + is_idle) * ~is_record,
        was_idle=is_idle,
        length=step.length,
        caution=jnp.maximum(last.caution * jnp.where(is_collapse, _MORE_CAUTION, _LESS_CAUTION), 1),
    )
