"""What the loop is told, what it carries, and what it reports."""

import dataclasses
import functools
from typing import NamedTuple

from .._algebra.factors import Form
from .._algebra.types import Count, Flag, Number, Scalar
from .._model.solution import History
from .base import Method
from .embedding import Embedding, Point, Residuals
from .stopping import Measures, Units

RUNNING = -1  # in place of a status


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that shape the program."""

    method: Method
    polish: bool
    verbose: bool
    history: int  # rows to record

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.method, self.polish, self.verbose, self.history))

    def __hash__(self) -> int:
        return self._hash


class Goal(NamedTuple):
    """The settings that are only numbers. None leaves the feature out of the program."""

    tol: Scalar
    max_steps: Count
    smoothing: Scalar | None
    time_limit: Scalar | None


class Task(NamedTuple):
    """All that stays the same from step to step, in scaled units."""

    model: Embedding
    units: Units
    goal: Goal
    options: Options
    fallback_tol: float | None  # will do if the iterates leave before they meet the goal

    @property
    def smoothing(self) -> Number:
        return 0.0 if self.goal.smoothing is None else self.goal.smoothing

    @property
    def centres(self) -> bool:
        """A scalar block is central at its own mu, so polishing has nothing to do there."""
        curved = any(b.form not in (Form.equality, Form.diagonal) for b in self.model.cones.layout)
        return self.goal.smoothing is not None or (self.options.polish and curved)


class Outcome(NamedTuple):
    status: Count
    iterations: Count
    factorisations: Count
    centring_steps: Count
    centred: Flag

    @property
    def steps(self) -> Count:
        return self.iterations + self.centring_steps


class Progress(NamedTuple):
    """The scalars that the loop decides by."""

    tol: Scalar
    measures: Measures
    length: Scalar  # of the last step
    best_measures: Measures
    lowest_mu: Scalar
    idle: Count  # iterations since the last progress
    caution: Scalar
    centring: Flag
    off_centre: Scalar
    outcome: Outcome


class State(NamedTuple):
    w: Point
    r: Residuals
    best: Point
    anchor: Point | None  # the last iterate above the smoothing level
    is_warm: Flag
    progress: Progress
    history: History | None = None
