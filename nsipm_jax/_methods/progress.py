"""Judging a step: whether to go on, which point is the best, and how the solve has ended."""

import functools

import jax.numpy as jnp

from .._algebra.types import Flag, Scalar, Truth
from .._algebra.vectors import select
from .._model.data import Triple
from .._model.status import Status, is_certificate
from .base import Step
from .state import RUNNING, Outcome, Progress, State, Task
from .stopping import MARGIN, Measures, ill_posedness

MOST_SMOOTHING_STEPS, _MOST_POLISHING_STEPS = 60, 12
_PATIENCE = 6  # iterations with no progress


def judge(task: Task, state: State, step: Step, measures: Measures, is_late: Truth) -> State:
    """`state` has the new point already, and the progress from before the step."""
    mu, was_centring = task.model.mu(state.w), state.progress.centring
    state = state._replace(progress=state.progress._replace(measures=measures, length=step.length))
    if task.fallback_tol is not None:
        state = _settled(task, state, task.fallback_tol, is_late)
    progress, is_best = _after_iteration(task, state.progress, step, mu, is_late)
    if task.centres:
        verdict = _after_centring(task, state.progress, step)
        progress, is_best = select(was_centring, verdict, (progress, is_best))
    state = state._replace(best=select(is_best, state.w, state.best), progress=progress)
    if state.anchor is None:
        return state
    # Smoothing centres from the last iterate above its level.
    anchor = select(~was_centring & (mu >= task.smoothing * state.w.tau**2), state.w, state.anchor)
    w = select(progress.centring & ~was_centring & (task.smoothing > 0), anchor, state.w)
    return state._replace(w=w, r=task.model.residuals(w), anchor=anchor)


def _settled(task: Task, state: State, tol: float, is_late: Truth) -> State:
    """Back at the best point and with that looser `tol`, if no better point will come."""
    progress, best = state.progress, state.progress.best_measures
    error, least = progress.measures.both().optimal, best.both().optimal
    is_last = is_late | (progress.outcome.iterations + 1 >= task.goal.max_steps)
    is_over = ~(error <= 10 * least) | (progress.idle >= _PATIENCE - 1) | is_last
    settles = is_over & ~progress.centring & (least <= MARGIN * tol)
    settled = progress._replace(tol=jnp.asarray(tol), measures=best)
    w, progress = select(settles, (state.best, settled), (state.w, progress))
    return state._replace(w=w, r=task.model.residuals(w), progress=progress)


def _after_iteration(
    task: Task, before: Progress, step: Step, mu: Scalar, is_late: Truth
) -> tuple[Progress, Flag]:
    """The progress after a step, and whether its point is the best so far."""
    measures, outcome, tol = before.measures, before.outcome, before.tol
    eps = jnp.finfo(mu.dtype).eps
    ratio = measures.nearest() / before.best_measures.nearest()
    has_gained = (ratio < 0.95) | (mu < 0.95 * before.lowest_mu) & (mu > eps**1.5)
    idle, iterations = jnp.where(has_gained, 0, before.idle + 1), outcome.iterations + 1
    # A step that collapses is most often the fault of a pivot that is too small.
    collapsed = ~(step.length > 1e-2)
    caution = jnp.where(collapsed, 100 * before.caution, jnp.maximum(before.caution / 3.0, 1))
    stuck = (caution > eps**-0.5) | ~(mu > eps**3) | (idle >= _PATIENCE)

    reached = {Status(k): error <= MARGIN * tol for k, error in enumerate(measures.both())}
    is_best = functools.reduce(jnp.logical_or, reached.values()) | (ratio < 1)
    best = select(is_best, measures, before.best_measures)
    endings: list[tuple[Status, Truth]] = [
        *reached.items(),
        # The caller verifies each claim, and lets these pass only if rounding explains them.
        *((Status(k), stuck & (error <= 30 * tol)) for k, error in enumerate(best.scaled)),
        (Status.inaccurate, stuck & (best.both().optimal <= jnp.sqrt(tol))),
        (Status.stalled, stuck),
        (Status.max_steps, iterations >= task.goal.max_steps),
        (Status.time_limit, is_late),
    ]
    status = jnp.array(RUNNING, jnp.int32)
    for ending, applies in reversed(endings):
        status = jnp.where(applies, int(ending), status)

    is_solved = (status == Status.optimal) | (status == Status.inaccurate)
    factorisations = outcome.factorisations + step.factorisations
    after = before._replace(
        caution=caution,
        lowest_mu=jnp.fmin(mu, before.lowest_mu),
        best_measures=best,
        idle=idle,
        centring=task.centres & (reached[Status.optimal] | is_solved & (task.smoothing > 0)),
        outcome=outcome._replace(
            status=status, iterations=iterations, factorisations=factorisations
        ),
    )
    return after, is_best


def _after_centring(task: Task, before: Progress, step: Step) -> tuple[Progress, Flag]:
    measures, outcome, smoothed = before.measures, before.outcome, task.smoothing > 0
    # Convergence is quadratic, so a full step from this near leaves only rounding.
    eps = jnp.finfo(step.length.dtype).eps
    near = jnp.where(smoothed, eps ** (1 / 3), eps**0.22)
    at_floor = (step.off_centre < eps**0.15) & (step.off_centre > before.off_centre / 2)
    residual = jnp.maximum(measures.primal, measures.dual)
    sound = jnp.where(smoothed, residual, measures.both().optimal) <= MARGIN * before.tol
    centred = sound & (step.length > 0.99) & ((step.off_centre < near) | at_floor)
    steps = outcome.centring_steps + 1
    most = jnp.where(smoothed, MOST_SMOOTHING_STEPS, _MOST_POLISHING_STEPS)
    status = jnp.where(centred, Status.optimal, Status.inaccurate).astype(jnp.int32)
    status = jnp.where(smoothed, status, outcome.status)
    after = before._replace(
        centring=~centred & (step.length > 1e-3) & (steps < most),
        off_centre=step.off_centre,
        outcome=outcome._replace(status=status, centring_steps=steps, centred=centred),
    )
    return after, centred | sound & jnp.logical_not(smoothed)


def conclude(task: Task, state: State) -> tuple[Triple, Outcome]:
    outcome, best = state.progress.outcome, state.best
    ill_posed = ill_posedness(task.model.data, state.w, state.r) <= task.goal.tol
    is_stalled = outcome.status == Status.stalled
    status = jnp.where(is_stalled & ill_posed, int(Status.ill_posed), outcome.status)
    outcome = outcome._replace(status=status)
    if task.options.polish and not task.centres:
        outcome = outcome._replace(centred=status == Status.optimal)
    return best.divided(jnp.where(is_certificate(status), 1, best.tau)), outcome
