"""The phases of a solve, and the verdicts on a step that lead from one to the next."""

import enum

import numpy as np


class Phase(enum.IntEnum):
    """Only the first three move tau."""

    ITERATING = 0  # the method's own steps, until the norms of the errors meet the tolerance
    WARM = 1  # the same from a warm start, which is given up if it gets stuck
    SEEKING = 2  # the same without the objective, since a ray needs a feasible point too
    DIRECT = 3  # one Newton step, which solves a problem that has only equations
    RESOLVING = 4  # lowers mu until each row, column and block is accurate
    CENTRING = 5  # centres each block at its own mu, or at the lower one that the probe called for
    STRAINING = 6  # the same below the usual floors, for the sake of x alone
    SMOOTHING = 7  # centres all blocks at the mu that the user asked for
    DONE = 8


class Verdict(enum.IntEnum):
    """The first of these that applies. Those before `FAR` leave the latest point."""

    FINISHED = 0  # all that was asked for holds
    RAY = 1  # the point would prove the objective unbounded
    UNSMOOTHED = 2  # the problem is solved, and smoothing was asked for
    LIMIT = 3  # on steps or on time
    STUCK_NEAR = 4  # there is no progress, but the best point nearly meets the tolerance
    STUCK = 5
    FAR = 6  # from any conclusion, by norms
    UNRESOLVED = 7  # some row, column or block is inaccurate
    UNCONFIRMED = 8  # the point is not yet central, or the probe called for a lower mu
    AT_FLOOR = 9  # the drift did, and the floors are in the way


P, V = Phase, Verdict
_ENDS = dict.fromkeys([V.FINISHED, V.LIMIT, V.STUCK_NEAR, V.STUCK], P.DONE)
_NEARS = _ENDS | {V.UNSMOOTHED: P.SMOOTHING, V.UNRESOLVED: P.RESOLVING, V.UNCONFIRMED: P.CENTRING}
_ITERATES = _NEARS | {V.RAY: P.SEEKING, V.STUCK_NEAR: P.RESOLVING}
TRANSITIONS = {  # a verdict that a row lacks leaves the phase as it is
    P.ITERATING: _ITERATES,
    P.WARM: _ITERATES | {V.STUCK: P.ITERATING},
    P.SEEKING: _ENDS,
    P.DIRECT: _ITERATES | {V.STUCK: P.ITERATING, V.AT_FLOOR: P.DONE},
    P.RESOLVING: _NEARS | {V.AT_FLOOR: P.STRAINING},
    P.CENTRING: _ENDS | {V.AT_FLOOR: P.STRAINING},
    P.STRAINING: _ENDS | {V.AT_FLOOR: P.DONE},
    P.SMOOTHING: _ENDS,
}
NEXT = np.array([TRANSITIONS[p].get(v, p) for p in TRANSITIONS for v in V], np.int32)
