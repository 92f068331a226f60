"""From the loop's last point to the solution that the user gets."""

from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.matrix import scaled
from .._algebra.types import Cols, Count, Flag, Index, Scalar, Truth
from .._algebra.vectors import both, first_true, select, when
from .._methods.certificates import core_of_ray
from .._methods.outcome import Outcome
from .._methods.state import Task
from .._model.data import Data, Triple
from .._model.solution import Solution
from .._model.statement import Precision
from .._model.status import Status, is_certificate
from .._prepare.arrange import Arrangement, is_masked, with_free_rows_unbounded
from .._prepare.equilibrate import Scales
from .._prepare.masks import status_with_masks
from .._prepare.pipeline import Prepared
from .._prepare.signs import with_signs_of
from .._runtime.symbolic import resized
from .retry import retried
from .verify import LEEWAY, Values, normalised, verified


class Given(NamedTuple):
    """The user's problem, and the same in our order of the rows."""

    stated: Data
    arrangement: Arrangement
    data: Data
    offset: Scalar

    def values(self, point: Triple, tau: Scalar) -> Values:
        point = point._replace(x=point.x * ~is_masked(resized(self.stated.c, point.x.shape)))
        objective = self.data.objective(point.x) + self.offset
        vectors = self.arrangement.leave(self.data, point, tau)
        return Values(select(self.arrangement.statement.negated, -objective, objective), *vectors)


class WayBack(NamedTuple):
    given: Given
    rows: Index  # the user's, of the cones
    precision: Precision
    penalties: Cols
    prepared: Prepared
    task: Task

    def solution(self, outcome: Outcome) -> tuple[Solution, Flag]:
        """Also whether a claim of the loop has failed on the way, for data that is valid."""
        status = outcome.status
        if self.task.is_dualised:
            exchanged = Status.primal_infeasible + Status.dual_infeasible - status
            status = jnp.where(is_certificate(status), exchanged, status)

        def attempt(is_polished: Flag) -> tuple[Solution, Flag, Flag]:
            """Polishing does no harm: if its point fails the last check, the one before serves."""
            point = select(is_polished, outcome.shown, outcome.unpolished)
            solution, claim = self._checked(outcome, point, status, is_polished)
            has_failed = (claim == Status.optimal) & (solution.status != claim)
            return solution, has_failed & is_polished & (self.task.smoothing == 0), jnp.array(False)

        solution = when(
            self.task.options.polish,
            lambda: retried(attempt, jnp.array(True)),
            lambda: self._checked(outcome, outcome.shown, status, False)[0],
        )
        return solution, (solution.status != status) & (solution.status != Status.invalid_data)

    def _checked(
        self, outcome: Outcome, point: Triple, status: Count, is_polished: Truth
    ) -> tuple[Solution, Count]:
        """Also the status before the last check."""
        given, task, data = self.given, self.task, with_free_rows_unbounded(self.given.data)
        tol = jnp.maximum(task.goal.tol, task.fallback_tol)
        # A rotation can leave a variable alone in a row, as it does in CVXPY's form of a power.
        shows_signs = both(both(is_polished, self.prepared.is_rotated), status == Status.optimal)
        x = when(
            shows_signs, lambda: with_signs_of(point.s, task.model.data, point.x), lambda: point.x
        )
        point = self.prepared.leave(point._replace(x=x), 1.0 - is_certificate(status))
        slack = task.goal.tol + LEEWAY * self.precision.rounding.computed
        claim = status_with_masks(status, data, self.penalties, point, slack)
        is_paid = (claim == Status.primal_infeasible) & (claim != status)
        claim, point = when(is_paid, lambda: self._unmet_masks(data, point), lambda: (claim, point))
        point = normalised(data, point, claim)
        if is_polished is not False:
            x = with_signs_of(point.s, data, point.x)
            point = point._replace(x=select(is_polished & (claim == Status.optimal), x, point.x))
        values, status, errors = verified(
            given.arrangement.statement._replace(rows=self.rows),  # type: ignore[arg-type]
            given.stated,
            given.values(point, 1.0 - is_certificate(claim)),
            claim,
            tol,
            task.smoothing > 0,
            self.precision,
        )
        fields = outcome.log.counts._asdict() | values._asdict()
        centred = outcome.centred & is_polished & (status == Status.optimal)
        return Solution(
            status=status, centred=centred, errors=errors, history=outcome.log.history, **fields
        ), claim

    def _unmet_masks(self, data: Data, point: Triple) -> tuple[Count, Triple]:
        """The part of z that the penalties cause, if it is a certificate without them."""
        rows, cols = jnp.ones_like(data.b), jnp.ones_like(data.c)
        others = data._replace(P=None, A=scaled(data.A, rows, cols * (self.penalties == 0)))
        model = self.task.model._replace(data=others, scales=Scales(rows, cols))
        holds, z = core_of_ray(model, point, jnp.array(False))
        status = first_true([holds], [Status.primal_infeasible, Status.stalled])
        return status, select(holds, point._replace(z=z), point)
