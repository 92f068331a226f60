"""The status and the point that a solve ends with."""

from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.types import Count, Flag
from .._algebra.vectors import first_true, select
from .._model.data import Triple
from .._model.status import Status, is_certificate
from .certificates import ill_posedness
from .phases import Verdict
from .state import RUNNING, Grade, Graded, Log, Rank, State, Task
from .verdict import is_spent


class Outcome(NamedTuple):
    point: Triple  # to differentiate at
    is_exact: Flag  # or else all of its blocks are central
    shown: Triple
    unpolished: Triple  # what would be shown without polishing
    status: Count
    centred: Flag
    is_guessed: Flag  # so that the unpolished point is short of the tolerance
    log: Log


def outcome_of(task: Task, last: State, ray: Graded, given: Count) -> Outcome:
    best, polished, tol = last.best.distances, last.polished, task.goal.tol
    is_polished, is_smoothed = polished.rank > Rank.NONE, last.best.grade == Grade.SMOOTHED
    is_optimal = best.optimal <= jnp.maximum(last.tol, task.fallback_tol)
    is_optimal = is_polished | is_optimal & (best.componentwise <= jnp.sqrt(last.tol))
    certificates = Status.primal_infeasible, Status.dual_infeasible
    infeasible, unbounded = certificates[::-1] if task.is_dualised else certificates
    # If the search for a feasible point broke down, nobody knows which side to blame.
    ray_stands = (ray.distances[unbounded] <= tol) & (last.verdict != Verdict.STUCK)
    ray_stands &= ~(best[infeasible] <= task.loose_tol)
    is_cut_short = (last.verdict == Verdict.LIMIT) & ~is_spent(last)
    endings = [
        (ray_stands, unbounded),
        (select(task.smoothing > 0, is_smoothed, is_optimal), Status.optimal),
        *((best[status] <= task.loose_tol, status) for status in certificates),
        (is_cut_short & (last.log.counts.iterations >= task.goal.max_steps), Status.max_steps),
        (is_cut_short, Status.time_limit),
        (best.optimal <= jnp.sqrt(tol), Status.inaccurate),
        (ill_posedness(task.model.data, last.w, last.r) <= tol, Status.ill_posed),
    ]
    applies, statuses = zip(*endings, strict=True)
    status = select(given == RUNNING, first_true(applies, [*statuses, Status.stalled]), given)
    w = select(ray_stands, ray.point, last.best.point)
    iterate = w.over(jnp.where(is_certificate(status), 1, w.tau))
    point, shown = select(is_polished, (polished.point, polished.shown), (iterate, iterate))
    is_exact = polished.is_exact & is_polished
    centred, status = is_smoothed | (polished.rank == Rank.CENTRED), status.astype(jnp.int32)
    is_guessed = is_polished & polished.is_early
    return Outcome(point, is_exact, shown, iterate, status, centred, is_guessed, last.log)
