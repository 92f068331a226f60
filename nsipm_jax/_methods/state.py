"""What the loop is told, and what it carries."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.types import Count, Flag, Number, Rows, Scalar, Truth
from .._algebra.vectors import infinity, select
from .._model.data import Triple
from .._model.solution import History
from .._runtime.symbolic import Switch
from .base import Method
from .embedding import Embedding, Point, Residuals
from .phases import Phase
from .relaxation import Relaxation
from .stopping import Distances, Units

RUNNING = -1  # in place of a status
MOST_POLISHING_STEPS = 60
# How good an iterate is: by the norms of its errors, componentwise too, and at the smoothing.
Grade = enum.IntEnum("Grade", ["FAR", "OPTIMAL", "RESOLVED", "SMOOTHED"])
# How good a result of polishing is: a later iterate, a finish, and one with a sound derivative.
Rank = enum.IntEnum("Rank", ["NONE", "ITERATE", "SETTLED", "CENTRED"])


class Options(NamedTuple):
    """The settings that shape the program."""

    method: Method
    history: int  # rows to record
    polish: Switch
    verbose: Switch
    has_deadline: Switch
    is_thorough: Switch = False  # so that results bear differences over 1e-6, as `gradcheck` takes


class Goal(NamedTuple):
    """The settings that are only numbers. None leaves the feature out of the program."""

    tol: Scalar
    max_steps: Count
    smoothing: Scalar | None
    time_limit: Scalar


class Task(NamedTuple):
    """All that stays the same from step to step, in scaled units."""

    model: Embedding
    units: Units
    goal: Goal
    options: Options
    fallback_tol: Number  # will do if the iteration ends short of the goal
    loose_tol: Scalar  # will do if it gets stuck
    is_dualised: bool  # so that b is the user's objective
    deadline: Scalar
    may_guess: Flag  # whether the finish may be tried before the tolerance is met

    def for_feasibility(self, flag: Flag) -> "Task":
        """With an objective whose level sets are bounded, so that iterates do not run off."""
        data, centre = self.model.data, self.model.cones.central_point()
        if self.is_dualised:
            data = data._replace(b=select(flag, centre, data.b))
        else:
            P = data.P and data.P.map(lambda values: values * ~flag)
            data = data._replace(P=P, c=select(flag, -data.A.rmv(centre), data.c))
        return self._replace(model=self.model._replace(data=data))

    @property
    def smoothing(self) -> Number:
        return 0.0 if self.goal.smoothing is None else self.goal.smoothing


class Counts(NamedTuple):
    iterations: Count
    factorisations: Count
    centring_steps: Count


class Log(NamedTuple):
    counts: Counts
    history: History | None

    def counted(self, **more: Count | Truth | int) -> "Log":
        counts = {name: getattr(self.counts, name) + count for name, count in more.items()}
        return self._replace(counts=self.counts._replace(**counts))


class Graded(NamedTuple):
    """An iterate, and what was measured of it."""

    point: Point
    distances: Distances
    grade: Count
    error: Scalar  # tells points of one grade apart


class Polished(NamedTuple):
    """The best result of polishing."""

    point: Triple  # to differentiate at
    shown: Triple
    is_exact: Flag  # or else all of its blocks are central
    is_early: Flag  # so that the iterate is short of the tolerance
    rank: Count
    error: Scalar  # tells results of one rank apart

    @staticmethod
    def none(w: Point) -> "Polished":
        point, no = w.over(1.0), jnp.array(False)
        return Polished(point, point, no, no, jnp.int32(Rank.NONE), infinity())


class Plan(NamedTuple):
    """For the next finish."""

    goal_mu: Scalar
    is_exact: Flag
    relaxation: Relaxation
    failures: Count  # finishes that did not settle
    drift: Scalar  # the least in those that did
    earlier: tuple[Rows, Rows]  # the size of each block's s and z when the last began

    @staticmethod
    def first(w: Point) -> "Plan":
        none = Relaxation(jnp.zeros(()), jnp.zeros_like(w.x), jnp.zeros_like(w.s))
        far = jnp.full_like(w.s, jnp.inf)
        return Plan(infinity(), jnp.array(True), none, jnp.int32(0), infinity(), (far, far))


class Progress(NamedTuple):
    error: Scalar  # the lowest since the target was set
    mu: Scalar  # likewise
    idle: Count  # steps that gained nothing, since either fell
    was_idle: Flag  # the last step
    length: Scalar  # of the last step
    caution: Scalar  # multiplies the regularisation

    @staticmethod
    def none() -> "Progress":
        one = jnp.ones(())
        return Progress(infinity(), infinity(), jnp.int32(0), jnp.array(False), one, one)


class State(NamedTuple):
    phase: Count
    verdict: Count  # on the last step
    tol: Scalar
    w: Point
    r: Residuals
    best: Graded  # polishing leaves it alone
    progress: Progress
    anchor: Point | None  # the last iterate above the smoothing
    plan: Plan
    polished: Polished
    log: Log

    @property
    def is_polishing(self) -> Flag:
        return (self.best.grade >= Grade.RESOLVED) | (self.phase == Phase.SMOOTHING)
