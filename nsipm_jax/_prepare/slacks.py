"""Substituting out variables that only carry an affine expression into a cone.

Files in standard form write (a'x - b) in K as a'x - y = b with y in K. Removing y and
its equation halves the Newton system, and adds no entry to it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from .._algebra.factors import Form, placed
from .._algebra.matrix import take, take_or_zero
from .._algebra.types import Floats, Indices, Scalar
from .._model.data import Data, Triple
from .stage import Reshaping, Shape, indices, pattern


@dataclasses.dataclass(frozen=True, eq=False)
class Slacks(Reshaping):
    # For each slack: its column, its two rows, and its entry in each.
    col: Integer[np.ndarray, " slacks"]
    equation: Integer[np.ndarray, " slacks"]
    cone_row: Integer[np.ndarray, " slacks"]
    pivot: Integer[np.ndarray, " slacks"]
    cone_entry: Integer[np.ndarray, " slacks"]
    # What is kept, and where it goes back.
    rows: Integer[np.ndarray, " rows"]
    cols: Integer[np.ndarray, " cols"]
    row_place: Integer[np.ndarray, " m"]
    col_place: Integer[np.ndarray, " n"]
    entries: Integer[np.ndarray, " entries"]
    moved: Integer[np.ndarray, " entries"]  # the slack whose equation each came from, if any

    def _over_pivots(self, data: Data, values: Floats) -> Floats:
        pivots = take(data.A.values, self.pivot)
        return values / jnp.where(pivots == 0, 1, pivots)

    def reduce(self, data: Data) -> Data:
        ratio = -self._over_pivots(data, take(data.A.values, self.cone_entry))
        price = self._over_pivots(data, take(data.c, self.col))
        rhs = take(data.b, self.equation)
        values = take(data.A.values, self.entries) * take(jnp.append(ratio, 1), self.moved)
        c = data.c - data.A.rmv(jnp.zeros_like(data.b).at[self.equation].set(price))
        b = take(data.b.at[self.cone_row].add(ratio * rhs), self.rows)
        constant = data.constant + price @ rhs
        return self.after.holding(data, c=take(c, self.cols), A=values, b=b, constant=constant)

    def enter(self, data: Data, point: Triple) -> Triple:
        return Triple(take(point.x, self.cols), take(point.s, self.rows), take(point.z, self.rows))

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        x = take_or_zero(point.x, self.col_place)
        s, z = (take_or_zero(v, self.row_place) for v in point[1:])
        slack = take(data.b * tau - data.A.mv(x), self.equation)
        cost = take(data.c, self.col) * tau
        cost += take(data.A.values, self.cone_entry) * take(z, self.cone_row)
        x = x.at[self.col].set(self._over_pivots(data, slack))
        return Triple(x, s, z.at[self.equation].set(-self._over_pivots(data, cost)))


def find_slacks(shape: Shape) -> Slacks | None:
    is_curved = ~shape.rows_of(Form.equality, Form.diagonal)
    if not is_curved.any() or (shape.P is not None and shape.P.is_dense):
        return None
    (m, n), (rows, cols) = shape.A.shape, shape.A.coordinates()
    in_equation = shape.rows_of(Form.equality)[rows]
    in_cone = (is_curved & (np.bincount(rows, minlength=m) == 1))[rows]
    is_slack = np.bincount(cols, minlength=n) == 2
    for mask in (in_equation, in_cone):
        is_slack &= np.bincount(cols[mask], minlength=n) == 1
    if shape.P is not None:
        is_slack[shape.P.coordinates()[0]] = False
    # An equation with several candidates defines none, and any might be zero.
    pivot = np.flatnonzero(in_equation & is_slack[cols])
    pivot = pivot[np.bincount(rows[pivot], minlength=m)[rows[pivot]] == 1]
    if not 0 < pivot.size < n:
        return None
    col, equation = cols[pivot], rows[pivot]
    cone_entry = np.zeros(n, int)
    cone_entry[cols[in_cone]] = np.flatnonzero(in_cone)
    cone_entry = cone_entry[col]

    (kept_rows, row_place), (kept_cols, col_place) = _without(m, equation), _without(n, col)
    entries = np.flatnonzero(col_place[cols] < kept_cols.size)
    slack_of_row, new_row = np.full(m, pivot.size), row_place.copy()
    slack_of_row[equation] = np.arange(pivot.size)
    new_row[equation] = row_place[rows[cone_entry]]
    size = kept_rows.size, kept_cols.size
    A = pattern(size, new_row[rows[entries]], col_place[cols[entries]])
    P = shape.P and pattern((size[1], size[1]), *col_place[shape.P.coordinates()])
    layout = placed(
        dataclasses.replace(b, count=b.count - pivot.size * (b.form is Form.equality))
        for b in shape.layout
    )
    return Slacks(
        col=indices(col),
        equation=indices(equation),
        cone_row=indices(rows[cone_entry]),
        pivot=indices(pivot),
        cone_entry=indices(cone_entry),
        rows=indices(kept_rows),
        cols=indices(kept_cols),
        row_place=indices(row_place),
        col_place=indices(col_place),
        entries=indices(entries),
        moved=indices(slack_of_row[rows[entries]]),
        after=Shape(P, A, layout, None if shape.b is None else shape.b[kept_rows]),
    )


def _without(size: int, removed: Indices) -> tuple[Indices, Indices]:
    """The indices that are left, and each one's new place; past the end if removed."""
    kept = np.delete(np.arange(size), removed)
    place = np.full(size, kept.size)
    place[kept] = np.arange(kept.size)
    return kept, place
