"""The last check of a status, on the user's own data and on the result as it is returned.

It uses nothing that the analysis prepared. The cones' rows are an argument of the program, and not
a part of it, so that it would even catch a program that was made for another problem.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from .._algebra.types import Cols, Count, Flag, Floats, Number, Rows, Scalar, Truth
from .._algebra.vectors import epsilon, first_true, max_norm, select, when
from .._methods.embedding import Point, Residuals, Sizes
from .._methods.stopping import Units, errors
from .._model.data import Data, Triple
from .._model.solution import Errors
from .._model.statement import Precision, Statement
from .._model.status import Status
from .._prepare.arrange import INFINITE_BOUND, is_masked, with_free_rows_unbounded, without_masks
from .._prepare.equilibrate import Scales
from .._runtime.precision import Format

LEEWAY = 50.0  # rounding errors, or tolerances, that a residual with large terms may have
_RAY_ROUNDING = 1.6  # a certificate's terms may leave the tolerance to this power


class Values(NamedTuple):
    """The part of a solution that has a derivative."""

    objective: Scalar
    x: Cols
    s: Rows
    z: Rows


def finite_part(b: Rows) -> Rows:
    return jnp.where(b >= INFINITE_BOUND, 0, b)


def normalised(data: Data, point: Triple, status: Count) -> Triple:
    """A certificate alone, with b'z = -1 or c'x = -1; any other point as it is."""
    x, s, z = point
    no_primal, no_dual = status == Status.primal_infeasible, status == Status.dual_infeasible
    primal = select(no_dual, -1 / (data.c @ x), 1.0 - no_primal)
    dual = select(no_primal, -1 / (data.b @ z), 1.0 - no_dual)
    s = select(no_dual, data.ray_slacks(x, s), s)
    return Triple(x * primal, s * primal, z * dual)


def as_stored(v: Floats, stored: Format) -> Floats:
    """The finite value that an array of that type holds for `v`."""
    largest = jnp.minimum(stored.largest, jnp.finfo(v.dtype).max)
    v = select(v == v, jax.lax.clamp(-largest, v, largest), jnp.zeros_like(v))

    def rounded() -> Floats:
        step = stored.tiny * stored.eps
        return select(jnp.abs(v) < stored.tiny, jnp.round(v / step) * step, stored.rounded(v))

    return when(stored.eps > epsilon(), rounded, lambda: v)


class _Check:
    """Products are taken in the user's order of the rows, and then laid out by cones."""

    def __init__(self, statement: Statement, stated: Data) -> None:
        self.by_cones, self.cones = statement.by_cones, stated.cones
        self.is_free, c = ~is_masked(stated.c), without_masks(stated.c)
        data = stated._replace(c=c, b=self.by_cones(stated.b), constant=jnp.zeros(()))
        b = self._bounds = with_free_rows_unbounded(data, jnp.inf).b
        self.is_bounded = ~self.cones.is_bound | (b < INFINITE_BOUND)
        self.data = data._replace(b=select(self.is_bounded, b, jnp.zeros_like(b)))
        self.units = Units(Scales(), max_norm(self.data.b), max_norm(c), stated.constant, 1)

    def point(self, values: Values) -> Triple:
        return Triple(values.x, self.by_cones(values.s), self.by_cones(values.z))

    def sums(self, data: Data, values: Values) -> tuple[Rows, Cols, Cols]:
        """Ax + s, A'z and Px. Only the symmetric part of P counts."""
        (_, x, s, z), P = values, data.P
        Px = jnp.zeros_like(x) if P is None else (P.mv(x) + P.rmv(x)) / 2
        Atz, Px = data.A.rmv(z) * self.is_free, Px * self.is_free
        return self.by_cones(data.A.mv(x) + s) * self.is_bounded, Atz, Px

    def errors(self, point: Triple, sums: tuple[Rows, Cols, Cols], rounding: Number = 0) -> Errors:
        """For the nearest right-hand side of the equations within that `rounding` of b."""
        (Ax_s, Atz, Px), one, b = sums, jnp.ones(()), self.data.b
        leeway = rounding * abs(b) * self.cones.is_equation
        b = select(rounding > 0, jnp.clip(Ax_s, b - leeway, b + leeway), b)
        w = Point(*point, one, one)
        r = Residuals(Px + Atz + self.data.c, Ax_s - b, Px, cast(Sizes, None))
        return errors(self.data._replace(b=b), w, r, self.units)

    def meets_huge_bounds(self, x: Cols, slack: Scalar) -> Flag:
        """Those that were dropped as infinite, to that share of each."""
        Ax = self.by_cones(self.data.A.mv(x))
        return jnp.all(self.is_bounded | (Ax <= self._bounds * (1 + slack)))

    def are_in_cones(self, s: Rows, z: Rows, slack: Scalar) -> Flag:
        """Once moved inwards by that share of each block."""
        cones = self.cones
        inwards = slack * cones.central_point()
        new_s, new_z = (
            v + inwards * (1 + cones.by_block(abs(v))) for v in (s * self.is_bounded, z)
        )
        return cones.is_interior(new_s, new_z, roughly=True) & (
            max_norm(s * cones.is_equation) <= slack
        )


def verified(
    statement: Statement,
    stated: Data,
    exact: Values,
    status: Count,
    tol: Scalar,
    smoothed: Truth,
    precision: Precision,
) -> tuple[Values, Count, Errors]:
    """Withdraws any claim that does not hold.

    Gives the values to return, the status, and the errors from before the values were rounded.
    """
    check, eps, form, rounding = _Check(statement, stated), epsilon(), *precision[:2]
    data, units, size = check.data, check.units, check.data.magnitudes()
    values, stored = Values(*(as_stored(v, form) for v in exact)), form.eps
    Ax_s, Atz, Px = sums = check.sums(data, values)
    x, s, z = point = check.point(values)
    primal, dual, gap = found = check.errors(point, sums, rounding.given - rounding.computed)
    row_terms, Atz_terms, Px_terms = check.sums(size, Values(*map(jnp.abs, values)))
    col_terms = Atz_terms + Px_terms
    gap_terms = jnp.abs(z) @ (row_terms + size.b) + jnp.abs(x) @ (col_terms + size.c)
    by_row, by_col, objective = max_norm(row_terms), max_norm(col_terms), x @ (data.c + Px / 2)

    def holds(error: Scalar, terms: Scalar, eps: Number) -> Flag:
        """A residual within tol of the terms that it sums may exceed tol a little.

        One that is only their rounding error passes too, since no vector does better.
        """
        allowed = jnp.maximum(tol * jax.lax.clamp(1.0, terms, LEEWAY), LEEWAY * eps * terms)
        return error <= allowed + stored * terms

    terms = by_row / (1 + units.b_size), by_col / (1 + units.c_size)
    gap, gap_terms = gap * jnp.logical_not(smoothed), gap_terms / jnp.maximum(1, jnp.abs(objective))
    is_optimal = holds(primal, terms[0], rounding.computed) & holds(dual, terms[1], eps)
    is_optimal &= gap <= tol + (LEEWAY * rounding.computed + stored) * gap_terms
    is_optimal &= jnp.abs(exact.objective) <= form.largest
    beyond = jnp.array([primal, dual, gap]) - stored * jnp.array([*terms, gap_terms])
    ray_rounding = tol**_RAY_ROUNDING
    no_primal = holds(max_norm(Atz), by_col, ray_rounding) & (data.b @ z < 0)
    no_dual = holds(max_norm(jnp.append(Ax_s, Px)), jnp.maximum(by_row, by_col), ray_rounding)
    is_solution = (status == Status.optimal) | (status == Status.inaccurate)
    is_solution &= check.meets_huge_bounds(x, tol + stored)
    are_inside = check.are_in_cones(s, z, jnp.sqrt(tol) + stored)
    claims = {
        Status.optimal: (status == Status.optimal) & is_solution & is_optimal,
        Status.primal_infeasible: (status == Status.primal_infeasible) & no_primal,
        Status.dual_infeasible: (status == Status.dual_infeasible) & no_dual & (data.c @ x < 0),
        Status.inaccurate: is_solution & (beyond.max() <= jnp.sqrt(tol)),
    }
    sound = first_true([claim & are_inside for claim in claims.values()], [*claims, Status.stalled])
    is_claim = (status <= Status.dual_infeasible) | (status == Status.inaccurate)
    is_rounded = (stored > eps) | (rounding.given > rounding.computed)
    found = when(
        is_rounded, lambda: check.errors(check.point(exact), check.sums(data, exact)), lambda: found
    )
    return values, select(is_claim, sound, status), Errors(*(as_stored(e, form) for e in found))
