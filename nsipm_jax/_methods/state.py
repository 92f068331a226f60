"""What the loop is told, what it carries, and what it reports."""

import dataclasses
import functools
from typing import Any, NamedTuple

from .._progress import History
from .._vectors import Scalar
from .base import Method
from .embedding import Point, Residuals
from .stopping import Measures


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
    max_steps: Any
    smoothing: Scalar | None
    time_limit: Scalar | None


class Outcome(NamedTuple):
    status: Any
    iterations: Any
    factorisations: Any
    centring_steps: Any
    centred: Any
    history: History | None

    @property
    def steps(self) -> Any:
        return self.iterations + self.centring_steps


class Progress(NamedTuple):
    """The scalars that the loop decides by."""

    tol: Scalar
    measures: Measures
    length: Scalar  # of the last step
    best_measures: Measures
    lowest_mu: Scalar
    idle: Any  # iterations since the last progress
    caution: Scalar
    centring: Any
    off_centre: Scalar
    outcome: Outcome  # without its history


class State(NamedTuple):
    w: Point
    r: Residuals
    best: Point
    anchor: Point | None  # the last iterate above the smoothing level
    is_warm: Any
    progress: Progress
    history: History | None
