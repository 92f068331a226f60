"""Solving the dual, where matrix variables make that much cheaper.

A row that holds only one variable, d x_j + s = b, has z = -(c + G'y)_j / d, with
G the other rows and y their multipliers. So the dual has only y as its variables.
"""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from .._algebra.factors import CONDENSED, Blocks, Form, placed
from .._algebra.matrix import take, take_or_zero
from .._algebra.types import Cols, Scalar
from .._cones.dual import Dual
from .._cones.linear import Zero
from .._model.data import Data, Triple
from .._runtime.symbolic import resized
from .stage import Reshaping, Shape, indices, pattern


@dataclass(frozen=True, eq=False)
class Dualisation(Reshaping):
    """The dual's rows are the cones' rows, then an equation for each other variable."""

    general: Integer[np.ndarray, " general"]  # the rows of G
    row: Integer[np.ndarray, " own"]  # the rest, with the column and the entry d of each
    col: Integer[np.ndarray, " own"]
    pivot: Integer[np.ndarray, " own"]
    entries: Integer[np.ndarray, " entries"]  # of G; past the end for each -1 of the dual
    cone_rows: Integer[np.ndarray, " cone_rows"]  # the row behind each of the dual's cones' rows
    place: Integer[np.ndarray, " m"]  # the other way; past the end for an equation
    column_row: Integer[np.ndarray, " n"]  # the dual's row for each variable
    is_used: bool = field(default=True, kw_only=True)  # no trace serves with it and without

    def _divisors(self, data: Data) -> Cols:
        pivots = take(data.A.values, self.pivot)
        return jnp.ones_like(data.c).at[self.col].set(jnp.where(pivots == 0, 1, pivots))

    def _origin(self, data: Data) -> Cols:
        """The x at which the variables' own slacks are zero."""
        return jnp.zeros_like(data.c).at[self.col].set(take(data.b, self.row)) / self._divisors(
            data
        )

    def reduce(self, data: Data) -> Data:
        divisors, origin = self._divisors(data), self._origin(data)
        values = take(jnp.append(data.A.values / data.A.spread(divisors, 1), -1), self.entries)
        groups = [
            cone if cone._is_self_dual else cone.cone if isinstance(cone, Dual) else Dual(cone)
            for cone in data.cones.groups
            if not isinstance(cone, Zero)
        ]
        return self.after.data(
            None,
            take(data.b - data.A.mv(origin), self.general),
            values,
            jnp.zeros(self.after.lengths()[0]).at[self.column_row].set(-data.c / divisors),
            [*groups, Zero(1)][: len(self.after.layout)],
            -(data.constant + data.c @ origin),
        )

    def enter(self, data: Data, point: Triple) -> Triple:
        free = (self._origin(data) - point.x) * self._divisors(data)
        z = jnp.zeros(self.after.lengths()[0]).at[self.column_row].set(free)
        z = z.at[jnp.arange(self.cone_rows.size)].set(take(point.s, self.cone_rows))
        return Triple(take(point.z, self.general), take(point.z, self.cone_rows), z)

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        x = self._origin(data) * tau - take(point.z, self.column_row) / self._divisors(data)
        s, z = (resized(v, self.cone_rows.shape) for v in (point.z, point.s))
        y = jnp.zeros_like(data.b).at[self.general].set(resized(point.x, self.general.shape))
        return Triple(x, take_or_zero(s, self.place), y.at[self.cone_rows].set(z))


def find_dualisation(shape: Shape) -> Dualisation | None:
    if shape.P is not None or shape.A.is_dense or not shape.rows_of(*CONDENSED).any():
        return None
    (m, n), (rows, cols) = shape.A.shape, shape.A.coordinates()
    only_entry = np.full(m, -1)
    only_entry[rows] = np.arange(rows.size)
    only_entry[np.bincount(rows, minlength=m) != 1] = -1
    is_own, taken = np.zeros(m, bool), np.zeros(n, bool)
    for blocks in sorted(shape.layout, key=lambda b: b.form not in CONDENSED):
        # A bound may be infinite, and then its entry is zero by now.
        if blocks.form in (Form.equality, Form.diagonal):
            continue
        block_rows = blocks.indices().reshape(-1, 1 if blocks.form in CONDENSED else blocks.dim)
        block_rows = block_rows[(only_entry[block_rows] >= 0).all(axis=1)]
        block_cols = cols[only_entry[block_rows]]
        alone = ~taken & (np.bincount(block_cols.ravel(), minlength=n) == 1)
        own = alone[block_cols].all(axis=1)
        is_own[block_rows[own]] = taken[block_cols[own]] = True
    row, general = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    if row.size == 0 or general.size == 0:
        return None
    pivot, entries = only_entry[row], np.flatnonzero(~is_own[rows])

    cone_rows = np.flatnonzero(~shape.rows_of(Form.equality))
    place = np.full(m, cone_rows.size)
    place[cone_rows] = np.arange(cone_rows.size)
    column_row = cone_rows.size + np.cumsum(~taken) - 1
    column_row[cols[pivot]] = place[row]
    variable, shared = np.cumsum(~is_own) - 1, cone_rows[~is_own[cone_rows]]
    cones = [replace(b, form=b.form.dual()) for b in shape.layout if b.form is not Form.equality]
    layout = placed([*cones, Blocks(0, n - row.size, 1, Form.equality, "Zero0")])
    A = pattern(
        (layout[-1].span.stop, general.size),
        np.append(column_row[cols[entries]], place[shared]),
        np.append(variable[rows[entries]], variable[shared]),
    )
    b = np.zeros(A.shape[0], bool)
    b[column_row] = True if shape.c is None else shape.c
    dual = Shape(None, A, layout, b)
    if 2 * condensed_work(dual) + 1e4 > condensed_work(shape):
        return None
    return Dualisation(
        general=indices(general),
        row=indices(row),
        col=indices(cols[pivot]),
        pivot=indices(pivot),
        entries=indices(np.pad(entries, (0, shared.size), constant_values=rows.size)),
        cone_rows=indices(cone_rows),
        place=indices(place),
        column_row=indices(column_row),
        after=dual,
    )


def condensed_work(shape: Shape) -> float:
    """The cost of the dense matrix that each block makes of the variables in it."""
    rows, cols = shape.A.coordinates()
    work, n = 0.0, shape.A.shape[1]
    for blocks in shape.layout:
        if blocks.form in CONDENSED:
            inside = (rows >= blocks.start) & (rows < blocks.span.stop)
            pairs = np.unique((rows[inside] - blocks.start) // blocks.dim * n + cols[inside])
            widths = np.bincount(pairs // n).astype(float)
            work += np.sum(widths**2 * (widths + blocks.dim))
    return work
