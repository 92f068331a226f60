"""Trying the finish, keeping its result if that is better, and planning another try."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._algebra.types import Count, Flag, Rows, Scalar, Truth
from .._algebra.vectors import both, epsilon, first_true, infinity, negation, select, when
from .._cones.faces import is_symmetric, snapped
from .._model.data import Triple
from . import limit
from .embedding import Embedding, Point
from .finish import Finish, finish
from .phases import Phase, Verdict
from .probe import LUCK, PROMISE, Probe
from .relaxation import SHARE, Relaxation
from .state import Plan, Polished, Progress, Rank, State, Task
from .stopping import optimality
from .targets import at_fixed_tau
from .verdict import is_spent, meets
from .watch import Watch

_MOST_FAILURES = 3  # of exact finishes
_FALL = 1e4  # of mu before the next, unless less will remove a bias
_FAR = 1e4  # times its terms, that a row may grow to
_DRIFT = 0.75  # its bound is the tolerance to this power
_TREND = 0.9  # the weight of a block's fall, beside that of its size, in telling its side
_NEARLY_ACTIVE = 0.4  # a power of epsilon: the least multiplier of a guess


class _Finding(enum.IntEnum):
    """The first that applies to a finish. All but the last call for a lower mu."""

    FAILED = 0  # it did not settle, or not on a better point; in the end every block is centred
    ONE_SIDED = 1  # its derivative is on one side alone, so the problem is relaxed
    BIASED = 2  # by the barrier or by a wrong side, which a lower mu has lessened so far
    FINAL = 3


class _Assessment(NamedTuple):
    result: Polished
    finding: Count
    excess: Scalar  # of the bias or the drift, over what is aimed at


def tried(task: Task, watch: Watch, state: State, guess: Point, is_warm: Truth) -> State:
    """The state after a finish."""
    plan, old, guesses = state.plan, state.polished, state.phase == Phase.GUESSING
    w = select(guesses, guess, select(state.is_polishing, state.w, state.best.point))
    iterate = w.over(w.tau)
    relaxation = Relaxation.at(task.model, iterate)
    relaxation = select(plan.relaxation.share > 0, plan.relaxation, relaxation)
    done = finish(task, watch, state, _start(task.model, plan, iterate, guesses), relaxation)
    new, finding, excess = _assessed(task, state, done, iterate)
    # An early try must leave nothing that only interior-point steps could mend. They keep clear
    # of the kinks of a variable that is not unique, which is worth their cost once they have begun.
    is_early = new.is_early
    can_gain = (done.is_rough | ~guesses & ~done.found.is_clear) & (new.rank < Rank.CENTRED)
    gives_up = is_early & ((finding <= _Finding.ONE_SIDED) | can_gain)
    is_best = (new.rank > old.rank) | (new.rank == old.rank) & (new.error < old.error)
    state = state._replace(
        polished=select(is_best & ~gives_up, new, old),
        progress=Progress.none(),
        log=done.log.counted(factorisations=is_early * done.steps),
    )
    later, goes_on = _planned(task.model, state, done.found, finding, excess)
    conditions = gives_up & is_warm, gives_up, goes_on
    phase = first_true(conditions, [Phase.WARM, Phase.ITERATING, Phase.CENTRING, Phase.DONE])
    return select(goes_on, later, state)._replace(phase=phase)


def _start(model: Embedding, plan: Plan, point: Triple, guesses: Flag) -> Triple:
    """Of s and z, the one that is smaller, and has fallen further since the last try, vanishes."""
    cones, (x, s, z), sizes = model.cones, point, model.sizes(Point.of(point))

    def floor(least: Scalar, earlier: Rows, now: Rows) -> Rows:
        share = jnp.minimum(jnp.maximum(earlier, cones.norms(now)) / least, 1)
        return least * jnp.exp(_TREND * jnp.log(share))

    floors = floor(sizes.least_row, plan.earlier[0], s), floor(sizes.least_col, plan.earlier[1], z)
    z += guesses * epsilon() ** _NEARLY_ACTIVE * sizes.least_col * cones.central_point()
    return Triple(x, *select(plan.is_exact, snapped(cones, s, z, floors), (s, z)))


def _assessed(task: Task, state: State, done: Finish, iterate: Triple) -> _Assessment:
    """The result is that of the finish if it has settled, or else the iterate."""
    model, found, plan, old = task.model, done.found, state.plan, state.best.distances

    @jax.jit
    def measured(point: Triple) -> tuple[Triple, Scalar, Scalar]:
        w = Point.of(point)
        return point, *optimality(model, w, model.residuals(w), task.units, task.loose_tol)

    point, end = select(done.is_settled, (done.point, found.limit), (iterate, iterate))
    first = measured(end)
    reaches = meets(state.tol, *first[1:])
    shown, optimal, componentwise = when(reaches, lambda: first, lambda: measured(point))
    # The end of the way is as far from the solution as the way is from straight.
    left = 2 * limit.SHORT + 1 - reaches * done.is_settled * found.share
    drift = found.drift * jnp.fmin(left + LUCK * found.bias, 1)
    drift, bias = drift / state.tol**_DRIFT, found.bias / (PROMISE / LUCK)
    is_centred = found.is_sound & (bias <= 1) & (drift <= 1)
    is_better = (optimal <= old.optimal) | (componentwise <= old.componentwise)
    is_better &= (state.polished.rank != Rank.ITERATE) | (optimal <= state.polished.error)
    # With a barrier the errors say less of x than its centring does.
    is_better |= is_centred | done.is_settled & negation(is_symmetric(model.cones))
    # Wrong sides can send x far along a free direction, where rounding hides its errors.
    before, after = (model.sizes(Point.of(each)) for each in (iterate, point))
    is_better &= is_centred | jnp.all(after.rows <= _FAR * before.floored[0])
    is_kept = is_better & meets(state.tol, optimal, componentwise)
    rank = first_true([~is_kept, ~done.is_settled, ~is_centred], list(Rank))
    # A heavy block's barrier can leave x far further off than the errors show.
    away = found.drift * left * state.tol ** (1 - _DRIFT)
    error = select(done.is_settled, jnp.fmax(optimal, away), optimal)
    error = select(done.is_settled & is_centred, bias, error)
    # Without a barrier, only a wrong side or a poor solve leaves more than rounding.
    is_short = both(is_symmetric(model.cones), ~found.is_sound & done.is_rough)
    excess = select(is_short, infinity(), jnp.fmax(LUCK * found.is_sound * bias, drift))
    applies = [
        rank < Rank.SETTLED,
        found.is_one_sided & (plan.relaxation.share == 0),
        (excess > 1) & (found.drift < plan.drift / 2),
    ]
    is_exact, is_early = plan.is_exact & done.is_settled, state.phase < Phase.FINISHING
    result = Polished(point, shown, is_exact, is_early, rank, error)
    return _Assessment(result, first_true(applies, list(_Finding)), excess)


def _planned(
    model: Embedding, state: State, found: Probe, finding: Count, excess: Scalar
) -> tuple[State, Flag]:
    """The state that the next try begins in, and whether it is worth making."""
    plan, relaxes = state.plan, finding == _Finding.ONE_SIDED
    needed = found.needed._replace(share=relaxes * epsilon() ** SHARE)
    w, failures = needed.lifted(model, state.w), plan.failures + (finding == _Finding.FAILED)
    now = at_fixed_tau(model, w, infinity(), 0.0, infinity())
    lowers = (finding != _Finding.FINAL) & (failures < _MOST_FAILURES)
    lowers &= (state.verdict == Verdict.READY) & jnp.logical_not(now.is_at_floor)
    centres_all = ~lowers & (state.polished.rank < Rank.SETTLED) & plan.is_exact
    centres_all &= both(model.cones.is_curved, failures <= _MOST_FAILURES)
    fall = jnp.where(finding == _Finding.BIASED, jnp.fmin(LUCK * excess, _FALL), _FALL)
    mu = select(relaxes, now.mu, jnp.fmin(now.mu, plan.goal_mu))
    later = Plan(
        goal_mu=select(lowers, mu / fall, plan.goal_mu),
        is_exact=plan.is_exact & ~centres_all,
        relaxation=select(relaxes, needed, plan.relaxation),
        failures=failures,
        drift=select(relaxes, infinity(), jnp.fmin(found.drift, plan.drift)),
        earlier=(model.cones.norms(w.s) / w.tau, model.cones.norms(w.z) / w.tau),
    )
    goes_on = (lowers | centres_all) & state.is_polishing & ~is_spent(state)
    return state._replace(w=w, plan=later), goes_on
