"""The phases of a solve, and the verdicts on a step that lead from one to the next."""

import enum

import numpy as np


class Phase(enum.IntEnum):
    """The first three move tau, and those before `GUESSING` take interior-point steps."""

    ITERATING = 0  # the method's own steps, until the norms of the errors meet the tolerance
    WARM = 1  # the same from a warm start, which is given up if it gets stuck
    SEEKING = 2  # the same without the objective, since a ray needs a feasible point too
    RESOLVING = 3  # lowers mu until each row, column and block is accurate
    CENTRING = 4  # centres each block at its own mu, or at the lower one that a finish called for
    SMOOTHING = 5  # centres all blocks at the mu that the user asked for
    GUESSING = 6  # tries the finish, before any of those
    TRYING = 7  # tries it from an early iterate
    FINISHING = 8  # tries it from one that meets the tolerance
    DONE = 9


class Verdict(enum.IntEnum):
    """The first of these that applies. Those before `FAR` leave the latest point."""

    FINISHED = 0  # all that was asked for holds
    RAY = 1  # the point would prove the objective unbounded
    UNSMOOTHED = 2  # the problem is solved, and smoothing was asked for
    LIMIT = 3  # on steps or on time
    READY = 4  # for the finish
    STUCK_NEAR = 5  # there is no progress, but the best point nearly meets the tolerance
    STUCK = 6
    SIDED = 7  # the point is short of the tolerance, but shows which inequalities are active
    FAR = 8  # from any conclusion, by norms
    UNRESOLVED = 9  # some row, column or block is inaccurate
    OFF_CENTRE = 10


P, V = Phase, Verdict
_ENDS = dict.fromkeys([V.FINISHED, V.LIMIT, V.STUCK_NEAR, V.STUCK], P.DONE)
_FINISHES = _ENDS | dict.fromkeys([V.READY, V.STUCK_NEAR, V.STUCK], P.FINISHING)
_NEARS = {V.UNSMOOTHED: P.SMOOTHING, V.UNRESOLVED: P.RESOLVING, V.OFF_CENTRE: P.CENTRING}
_ITERATES = _FINISHES | _NEARS | {V.RAY: P.SEEKING, V.STUCK_NEAR: P.RESOLVING, V.SIDED: P.TRYING}
TRANSITIONS = {  # a verdict that a row lacks leaves the phase as it is
    P.ITERATING: _ITERATES,
    P.WARM: _ITERATES | {V.STUCK: P.ITERATING},
    P.SEEKING: _ENDS,
    P.RESOLVING: _FINISHES | _NEARS,
    P.CENTRING: _FINISHES,
    P.SMOOTHING: _ENDS,
}
NEXT = np.array([TRANSITIONS[p].get(v, p) for p in TRANSITIONS for v in V], np.int32)
