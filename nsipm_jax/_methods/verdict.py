"""Judging a step: what its point is worth, and which phase comes next."""

import functools

import jax.numpy as jnp

from .._algebra.matrix import take
from .._algebra.types import Flag, Scalar, Truth
from .._algebra.vectors import epsilon, first_true, infinity, select, when
from .._model.data import Triple
from .base import Step
from .embedding import Residuals
from .phases import NEXT, Phase, Verdict
from .probe import Probe, probe
from .state import Counts, Grade, Graded, State, Task
from .stopping import distances
from .targets import WELL_ABOVE, Target

MOST_POLISHING_STEPS = 60
_MARGIN = 0.999  # of the tolerance, since the last check rounds differently
_COMPONENTWISE, _DRIFT = 0.625, 0.75  # the bounds on these are the tolerance to these powers
_DERIVATIVE_ERROR = 3e-4  # by the probe. The manual promises 2e-3, since a probe can be lucky
_SLACK = 2  # times those bounds, with which a point that can go no lower is still centred
_OVERSHOOT = 10  # mu is lowered this much further than the probe calls for, to spare another
_LEAST_FALL = 0.1  # that the probe's error is taken to have had in the step after it
_CENTRAL, _NOISY = 5e-3, 0.1  # a proximity; and one that will do once it has stopped halving
_PATIENCE, _GAIN = 6, 0.95  # steps in which neither the error nor mu falls to that share
_LEAST_MU, _LEAST_TAU = 1.5, 2  # powers of epsilon; to fall further is no progress
_COLLAPSE = 0.01  # so short a step is most often the fault of a pivot that is too small
_MORE_CAUTION, _LESS_CAUTION = 100, 1 / 3  # after such a step, and after any other


def is_polishing(state: State) -> Flag:
    return (state.best.grade >= Grade.RESOLVED) | (state.phase == Phase.SMOOTHING)


def _graded(
    task: Task, state: State, target: Target, step: Step, r: Residuals
) -> tuple[Graded, Scalar]:
    """The new point, and how many times its mu is too large by the probe."""
    model, (phase, _, tol), w, newton = task.model, state[:3], step.point, step.newton
    smooths, fall = phase == Phase.SMOOTHING, w.gap() / state.w.gap()
    new = distances(model, w, r, task.units, task.loose_tol, has_gap=~smooths)
    is_optimal = new.optimal <= _MARGIN * tol
    is_resolved = is_optimal & (new.componentwise <= tol**_COMPONENTWISE)
    is_noise = (step.proximity < _NOISY) & (step.proximity > state.lowest[0] / 2)
    is_central = ~target.lowers & (
        is_noise | (step.proximity < _CENTRAL ** (1 + (smooths | task.options.extrapolates)))
    )
    if not model.cones.is_curved:  # an inequality is always central at its own mu
        is_central |= ~smooths & (target.mu * fall <= WELL_ABOVE * state.goal_mu)
    found = unknown = Probe(infinity(), infinity(), jnp.array(False), infinity(), Triple(*w[:3]))
    is_probed = is_resolved & is_central & (phase != Phase.SEEKING) & (task.smoothing == 0)
    is_probed &= task.options.polish and newton is not None
    if task.options.polish and newton is not None:

        def probed() -> Probe:
            """The probe is of the point before the step. What it finds falls with mu."""
            old = probe(model, newton, state.r)
            return old._replace(
                error=old.error * jnp.clip(fall, _LEAST_FALL, 1),
                rounding=jnp.maximum(old.rounding, model.cones.misfit(w.s, w.z) / _SLACK),
                drift=old.drift * fall,
            )

        found = when(is_probed, probed, lambda: unknown)
    bound, drift = _SLACK * _DERIVATIVE_ERROR, found.drift / tol**_DRIFT
    is_centred = (jnp.maximum(found.error, found.rounding) <= bound) & (drift <= _SLACK)
    can_improve = (found.rounding <= bound) & ~found.is_degenerate
    excess = jnp.fmax(can_improve * found.error / _DERIVATIVE_ERROR, drift)
    is_centred |= smooths & is_resolved & is_central
    grade = first_true([is_centred, is_probed, is_resolved, is_optimal], list(Grade)[::-1])
    error = select(is_optimal, new.componentwise, functools.reduce(jnp.minimum, new[:3]))
    error = select(is_probed, found.drift, error)
    return Graded(w, new, grade, error, state.best.limit and found.limit), excess


def judged(task: Task, state: State, target: Target, step: Step, is_late: Truth) -> State:
    """The state after the step."""
    model, phase, w, old, polished = (
        task.model,
        state.phase,
        step.point,
        state.best,
        is_polishing(state),
    )
    r = model.residuals(w)
    new, excess = _graded(task, state, target, step, r)
    is_best = (new.grade > old.grade) | (new.grade == old.grade) & (new.error <= old.error)
    best = select(is_best & ((phase != Phase.SMOOTHING) | (new.grade == Grade.CENTRED)), new, old)
    counts = Counts(
        state.counts.iterations + (~polished & (phase != Phase.DIRECT)),
        state.counts.factorisations + ~polished * step.factorisations,
        state.counts.centring_steps + polished,
    )

    error = select(target.lowers, new.error, step.proximity)
    mu = select(target.frees_tau, model.mu(w), target.mu)
    is_spent = (mu < epsilon() ** _LEAST_MU * w.tau**2) | (w.tau < epsilon() ** _LEAST_TAU)
    gains = (mu < _GAIN * state.lowest[1]) & target.lowers & ~(is_spent & target.frees_tau)
    idle = (state.idle + 1) * ~(gains | (error < _GAIN * state.lowest[0]))
    caution = state.caution * jnp.where(step.length > _COLLAPSE, _LESS_CAUTION, _MORE_CAUTION)

    is_optimal, is_resolved, is_probed = (new.grade >= grade for grade in list(Grade)[1:4])
    is_unfinished = ~polished & ~is_resolved
    is_stuck = (idle >= _PATIENCE) & (polished | is_unfinished)
    may_be_ray = ~is_optimal & (phase <= Phase.DIRECT)
    rays = [may_be_ray & (distance <= _MARGIN * task.goal.tol) for distance in new.distances[1:3]]
    is_infeasible, is_unbounded = rays[::-1] if task.is_dualised else rays
    is_enough = excess <= 1 if task.options.polish else is_resolved
    is_enough = select(task.smoothing > 0, new.grade == Grade.CENTRED, is_enough)
    is_enough = select(phase == Phase.SEEKING, is_optimal | is_unbounded, is_enough)
    is_out = is_unfinished & (is_late | (counts.iterations >= task.goal.max_steps))
    applies = {
        Verdict.FINISHED: is_infeasible | is_enough,
        Verdict.RAY: is_unbounded,
        Verdict.UNSMOOTHED: is_optimal & (task.smoothing > 0) & (phase != Phase.SMOOTHING),
        Verdict.LIMIT: is_out | (counts.centring_steps >= MOST_POLISHING_STEPS),
        Verdict.STUCK_NEAR: is_stuck & (best.distances.optimal <= _MARGIN * task.loose_tol),
        Verdict.STUCK: is_stuck,
        Verdict.FAR: ~is_optimal,
        Verdict.UNRESOLVED: ~is_resolved,
        Verdict.UNCONFIRMED: ~(is_probed & target.is_at_floor),
    }
    verdict = first_true(list(applies.values()), [*applies, Verdict.AT_FLOOR])
    after = take(jnp.asarray(NEXT), phase * len(Verdict) + verdict)

    lowest = jnp.fmin(error, state.lowest[0]), jnp.fmin(mu, state.lowest[1])
    lowest = select(is_probed | (after != phase), (infinity(), infinity()), lowest)
    lower = target.mu / (_OVERSHOOT * jnp.fmin(excess, 1 / _DERIVATIVE_ERROR))
    goal_mu = select(is_probed, lower * w.gap() / state.w.gap(), state.goal_mu)
    # Centring can change the errors. If they no longer meet the tolerance, mu is lowered further.
    goal_mu = select(polished & ~is_resolved, jnp.minimum(goal_mu, mu / _OVERSHOOT), goal_mu)
    is_above = (phase <= Phase.WARM) & (mu >= task.smoothing * w.tau**2)
    anchor = state.anchor and select(is_above, w, state.anchor)
    rest = goal_mu, lowest, idle, jnp.maximum(caution, 1), counts, anchor, state.history
    return State(after, verdict, state.tol, w, r, best, *rest)
