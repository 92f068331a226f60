"""Scaling the data by powers of two, so that no digit is lost either way.

All rows of a block get one factor, since only that keeps every cone as it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.factors import Form, Layout, by_block, has_form
from .._algebra.matrix import Matrix, diagonal, scaled
from .._algebra.types import Cols, Count, Floats, Number, Rows, Scalar
from .._algebra.vectors import max_norm, select
from .._model.data import Data, Triple
from .._runtime.control import steady
from .noise import without_residues

_ROBUST_SWEEPS = 20
_SPREAD = 2  # the standard deviation of the factors' logarithms, beyond which the units are odd
_STIFF = 10  # a `_stiffness` that counts as much as the largest entry of a column
_Logs = tuple[Rows, Cols, Scalar, Scalar]


class Scales(NamedTuple):
    """The scaled problem has A = rows A cols, b = primal rows b, c = dual cols c."""

    rows: Rows | float = 1.0
    cols: Cols | float = 1.0
    primal: Scalar | float = 1.0
    dual: Scalar | float = 1.0

    def reduce(self, data: Data) -> Data:
        rows, cols, primal, dual = map(jnp.asarray, self)
        rows, cols = steady((rows, cols))
        P = data.P and scaled(data.P, cols, cols).map(lambda values: values * (dual / primal))
        c, b = data.c * cols * dual, data.b * rows * primal
        return Data(P, c, scaled(data.A, rows, cols), b, data.cones, data.constant * primal * dual)

    def enter(self, point: Triple) -> Triple:
        (x, s, z), (rows, cols, primal, dual) = point, self
        return Triple(x * primal / cols, s * primal * rows, z * dual / rows)

    def leave(self, point: Triple) -> Triple:
        return Scales(*(1 / scale for scale in self)).enter(point)


def _power_of_two(value: Floats) -> Floats:
    """The nearest, or the lower of two."""
    info = jnp.finfo(value.dtype)
    return jax.lax.reduce_precision(value * (1 - info.epsneg), info.nexp, mantissa_bits=0)


def _or_one(value: Floats) -> Floats:
    return value + (value == 0)


def _typical(v: Array, otherwise: Number = 1.0) -> Scalar:
    """The root mean square of the nonzero entries, or one."""
    v, top = jnp.abs(v), _or_one(max_norm(v))
    total, count = (v / top) @ (v / top), jnp.sum(jnp.sign(v))
    return jnp.where(count > 0, top * jnp.sqrt(total / count), otherwise)


def _geometric(A: Matrix, layout: Layout) -> tuple[Rows, Cols]:
    """Curtis and Reid's least squares on the logarithms, which undoes any change of units."""
    present = A.with_values(jnp.sign(A.values))
    logs = A.with_values(jnp.log(_or_one(A.values)))
    rows, cols = jnp.ones(layout[-1].span.stop), jnp.ones(A.shape[1])
    row_sum, row_count, col_sum, col_count = (
        logs.mv(cols),
        present.mv(cols),
        logs.rmv(rows),
        present.rmv(rows),
    )
    row_count = _or_one(by_block(layout, row_count, jnp.sum))

    def sweep(_: Count, logs: tuple[Rows, Cols]) -> tuple[Rows, Cols]:
        rows = -by_block(layout, row_sum + present.mv(logs[1]), jnp.sum) / row_count
        return rows, -(col_sum + present.rmv(rows)) / _or_one(col_count)

    return jax.lax.fori_loop(0, 8, sweep, (0 * rows, 0 * cols))


def _units(data: Data) -> tuple[Rows, Cols]:
    """Data in sensible units solves faster as it is, so modest factors are left out."""
    (rows, cols), A = _geometric(data.A, data.cones.layout), data.A
    in_use = data.cones.by_block(A.largest(A.values, 0), jnp.max), A.largest(A.values, 1)
    variance = jnp.maximum(*map(_variance, (rows, cols), in_use))
    are_spread = jnp.maximum(variance, _variance_of_curvature(data, cols)) > _SPREAD**2
    rows, cols = steady(_refitted(data, rows, cols, are_spread * _ROBUST_SWEEPS))
    return jnp.exp(are_spread * rows), jnp.exp(are_spread * cols)


def _refitted(data: Data, rows: Rows, cols: Cols, sweeps: Count) -> tuple[Rows, Cols]:
    """The same fit with b as a column, P's diagonal as a row, and little weight on outliers.

    A alone cannot tell the units of a part that shares no row with the rest. c is left out, so
    that a batch of costs can share the scaled A.
    """
    P, _, A, b, cones, _ = data
    ones = jnp.ones(rows.size), jnp.ones(cols.size)
    cost = 0 * ones[1] if P is None else jnp.sqrt(diagonal(P))

    def pulls(values: Floats, logs: Floats) -> tuple[Floats, Floats]:
        """Huber's weighted error of each entry, and its weight."""
        error = jnp.log(_or_one(values)) + logs
        weight = jnp.sign(values) / jnp.maximum(jnp.abs(error), 2)
        return weight * error, weight

    def of_A(rows: Rows, cols: Cols) -> Iterator[Matrix]:
        return map(A.with_values, pulls(A.values, A.spread(rows, 0) + A.spread(cols, 1)))

    def sweep(_: Count, logs: _Logs) -> _Logs:
        rows, cols, primal, dual = logs
        primal -= _mean(*map(jnp.sum, pulls(b, rows + primal)))
        dual -= _mean(*map(jnp.sum, pulls(cost, cols + dual)))
        sums = (
            M.mv(ones[1]) + v
            for M, v in zip(of_A(rows, cols), pulls(b, rows + primal), strict=True)
        )
        rows -= _mean(*(by_block(cones.layout, v, jnp.sum) for v in sums))
        sums = (
            M.rmv(ones[0]) + v
            for M, v in zip(of_A(rows, cols), pulls(cost, cols + dual), strict=True)
        )
        return rows, cols - _mean(*sums), primal, dual

    return jax.lax.fori_loop(0, sweeps, sweep, (rows, cols, jnp.zeros(()), jnp.zeros(())))[:2]


def _variance(logs: Floats, sizes: Floats) -> Scalar:
    """Of those whose size is not zero. The other logarithms are zero."""
    count = _or_one(jnp.sum(jnp.sign(sizes)))
    return logs @ logs / count - (jnp.sum(logs) / count) ** 2


def _variance_of_curvature(data: Data, cols: Cols) -> Number:
    """Of the variables that share no row with another, whose units only P can tell."""
    if data.P is None:
        return 0
    present, roots = data.A.with_values(jnp.sign(data.A.values)), jnp.sqrt(diagonal(data.P))
    counts = data.cones.by_block(present.mv(jnp.ones_like(cols)))
    is_alone = jnp.sign(roots) * (present.rmv(1.0 * (counts > 1)) == 0)
    logs = jnp.sign(roots) * (jnp.log(_or_one(roots)) + cols)
    deviations = is_alone * (logs - _mean(jnp.sum(logs), jnp.sum(jnp.sign(roots))))
    return _mean(deviations @ deviations, jnp.sum(is_alone))


def _mean(total: Floats, weight: Floats) -> Floats:
    return total / _or_one(weight)


def _stiffness(roots: Cols, cols: Cols) -> Cols:
    """How far each factor raises the root of its variable's curvature above the usual one.

    Scaling up small entries of A can give a variable so much that it swamps the objective.
    """

    def over_usual(v: Cols) -> Cols:
        return v / jnp.exp(_mean(jnp.sum(jnp.log(_or_one(v))), jnp.sum(jnp.sign(v))))

    return jnp.minimum(over_usual(roots * cols), over_usual(jnp.sign(roots) * cols))


def _ruiz(
    A: Matrix, layout: Layout, start: tuple[Rows, Cols], P: Matrix | None = None
) -> tuple[Rows, Cols]:
    roots = None if P is None else jnp.sqrt(diagonal(P)) * jnp.sign(A.largest(A.values, 1))

    def sweep(_: Count, scales: tuple[Rows, Cols]) -> tuple[Rows, Cols]:
        rows, cols = scales
        entries = scaled(A, rows, cols).values
        row_size, col_size = (
            by_block(layout, A.largest(entries, 0), jnp.max),
            A.largest(entries, 1),
        )
        if roots is not None:
            col_size = jnp.maximum(col_size, _stiffness(roots, cols) / _STIFF)
        return rows / jnp.sqrt(_or_one(row_size)), cols / jnp.sqrt(_or_one(col_size))

    return jax.lax.fori_loop(0, 5, sweep, start)


def balance(A: Matrix, layout: Layout) -> tuple[Rows, Cols]:
    """Factors for the rows and columns of a matrix of magnitudes, whatever its units."""
    A = without_residues(A, layout)
    rows, cols = _geometric(A, layout)
    return _ruiz(A, layout, (jnp.exp(rows), jnp.exp(cols)))


def equilibrate(data: Data) -> Scales:
    layout = data.cones.layout
    magnitudes = data.magnitudes()
    A = without_residues(magnitudes.A, layout, magnitudes.P)
    units = _units(magnitudes._replace(A=A))
    rows, cols = map(_power_of_two, _ruiz(A, layout, units, magnitudes.P))
    curvature, reach = jnp.zeros_like(cols), jnp.ones(())
    if data.P is not None:
        # A variable in no constraint takes its scale from P.
        curvature, absent = jnp.abs(diagonal(data.P)), A.largest(A.values, 1) == 0
        usual = _typical(jnp.where(absent, 0, curvature * cols**2))
        cols = jnp.where(absent & (curvature > 0), _power_of_two(jnp.sqrt(usual / curvature)), cols)
        curvature *= cols**2
        reach = _typical(cols * data.c) / usual

    # A bound far beyond the other data, or on nothing, says nothing of the size of x.
    b, is_bound = rows * data.b, has_form(layout, Form.diagonal)
    size = by_block(layout, select(is_bound, b, abs(b)), jnp.max)
    is_empty = (by_block(layout, A.largest(A.values, 0), jnp.max) == 0) & (size > 0)
    is_empty &= ~has_form(layout, Form.equality)
    others = max_norm(b * ~(is_empty | is_bound & (data.b > 1e6)))
    is_huge = (data.b > jnp.where(others > 1e-6, 1e6, 1e13)) & (b > 1e5 * others)
    is_idle = is_empty | is_bound & is_huge
    rows = jnp.where(is_idle, rows * _power_of_two(_typical(b * ~is_idle) / size), rows)
    primal = _power_of_two(1 / _typical(b * ~is_idle, reach))

    # Bounds that are not reached overstate x, so Px counts for less than c.
    cost = jnp.maximum(
        jnp.abs(cols * data.c), jnp.where(max_norm(data.c) > 0, 0.01, 1) * curvature / primal
    )
    return Scales(rows, cols, primal, _power_of_two(1 / _typical(cost)))
