"""Fixed variables and needless rows.

Whether a row is needless depends on its numbers, which may be traced. So nothing is
removed here: entries are set to zero, and the structure stays as it was.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Integer

from .._algebra.factors import Form
from .._algebra.matrix import Matrix, add_at, scaled, take
from .._algebra.types import Cols, Floats, Index, Rows, Scalar
from .._algebra.vectors import epsilon, select, when
from .._model.data import Data, Triple
from .._runtime.control import steady
from .._runtime.symbolic import Length, Switch, is_positive, random, unused
from .arrange import INFINITE_BOUND
from .stage import Shape, Stage, indices

_BOUND_DIGITS = 0.8  # the share of its digits that a bound is compared by; the rest may be noise


@dataclasses.dataclass(frozen=True, eq=False)
class FixedVariables(Stage):
    """An equation with one entry fixes its variable, which then leaves all other rows."""

    row: Integer[np.ndarray, " fixed"]
    col: Integer[np.ndarray, " fixed"]
    entry: Integer[np.ndarray, " fixed"]

    def _fixed(self, data: Data) -> tuple[Cols, Cols, Floats]:
        """Whether each variable is free, its value if not, and one over each entry."""
        pivot = take(data.A.values, self.entry)
        inverse = jnp.where(pivot == 0, 0, 1 / jnp.where(pivot == 0, 1, pivot))
        free = jnp.ones_like(data.c).at[self.col].set(pivot == 0)
        value = jnp.zeros_like(data.c).at[self.col].set(take(data.b, self.row) * inverse)
        return free, value, inverse

    def reduce(self, data: Data) -> Data:
        free, value, _ = self._fixed(data)
        values = (data.A.values * data.A.spread(free, 1)).at[self.entry]
        A = data.A.with_values(values.set(take(data.A.values, self.entry)))
        b = data.b - data.A.mv(value)
        P, c = data.P and scaled(data.P, free, free), (data.c + data.Px(value)) * free
        # A difference that is only rounding would pass for a tiny infeasibility.
        b = jnp.where(
            jnp.abs(b) < 4 * jnp.finfo(b.dtype).eps * jnp.abs(data.b),
            b - jax.lax.stop_gradient(b),
            b,
        )
        return Data(P, c, A, b, data.cones, data.objective(value))

    def enter(self, data: Data, point: Triple) -> Triple:
        free, _, inverse = self._fixed(data)
        return Triple(point.x * free, point.s, point.z.at[self.row].multiply(inverse == 0))

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        free, value, inverse = self._fixed(data)
        point = point._replace(x=point.x * free + value * tau)
        change = take(data.dual_residual(point, tau), self.col) * inverse
        return point._replace(z=point.z.at[self.row].add(-change))


def find_fixed_variables(shape: Shape) -> FixedVariables | None:
    rows, cols = shape.A.coordinates()
    entry = np.flatnonzero(shape.rows_of(Form.equality)[rows] & (np.bincount(rows)[rows] == 1))
    entry = entry[np.unique(cols[entry], return_index=True)[1]]
    if entry.size == 0:
        return None
    return FixedVariables(indices(rows[entry]), indices(cols[entry]), indices(entry))


@dataclasses.dataclass(frozen=True, eq=False)
class NeedlessRows(Stage):
    """They become 0 <= 1."""

    needless: Bool[Array, " m"]

    def reduce(self, data: Data) -> Data:
        A = data.A.with_values(data.A.values * data.A.spread(~steady(self.needless), 0))
        return data._replace(A=A, b=jnp.where(self.needless, 1, data.b))

    def enter(self, data: Data, point: Triple) -> Triple:
        return self._with_slack(point, 1.0)

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        return self._with_slack(point, data.b * tau - data.A.mv(point.x))

    def _with_slack(self, point: Triple, slack: Rows | float) -> Triple:
        s = select(self.needless, jnp.maximum(slack, 0), point.s)
        return Triple(point.x, s, point.z * ~self.needless)


class Inequalities(NamedTuple):
    """Finds infinite bounds, 0 <= 0, and all but the tightest of parallel inequalities."""

    is_used: Switch
    pairs: Integer[np.ndarray, " pairs"]  # rows that share their pattern with one other, by twos
    crowd: Integer[np.ndarray, " crowd"]  # rows that share it with several
    longest: Length  # of those

    def needless(self, data: Data) -> Bool[Array, " m"]:
        none = jnp.zeros(data.b.shape, bool)
        return when(self.is_used, lambda: self._needless(data), lambda: none)

    def _needless(self, data: Data) -> Bool[Array, " m"]:
        A, b = jax.lax.stop_gradient((data.A, data.b))
        size = A.largest(jnp.abs(A.values), 0)
        needless = data.cones.is_bound & ((b >= INFINITE_BOUND) | (size == 0) & (b == 0))

        def with_looser() -> Bool[Array, " m"]:
            # A column in huge units would make all its rows look alike to the first probe.
            units, info = A.largest(jnp.abs(A.values), 1), jnp.finfo(b.dtype)
            even = A.with_values(A.values / A.spread(units + (units == 0), 1))
            bound = jax.lax.reduce_precision(b / size, info.nexp, int(_BOUND_DIGITS * info.nmant))
            marks = self._marks(A, 0), self._marks(even, 1), bound
            found = _with_looser(needless, marks, self.pairs, sorts=False)
            return _with_looser(found, marks, self.crowd, sorts=True)

        return when(is_positive(self.pairs.size + self.crowd.size), with_looser, lambda: needless)

    def _marks(self, A: Matrix, seed: int) -> Rows:
        """Each row's direction times a probe, as a sum of integers, which no order can change."""
        shares = A.values / A.spread(A.largest(jnp.abs(A.values), 0), 0)
        weights = (3 + random(A.shape[1], seed)) / (
            2 * epsilon() * jnp.asarray(self.longest, float)
        )
        return A.with_values(jnp.round(shares * A.spread(weights, 1))).mv(jnp.ones_like(weights))


def _with_looser(
    needless: Bool[Array, " m"], marks: tuple[Rows, ...], rows: Index, sorts: bool
) -> Bool[Array, " m"]:
    """Of neighbours with the same first two marks, the one with the larger third."""
    keys = [*(take(v, rows) for v in marks), jnp.asarray(rows)]
    first, second, rhs, row = jax.lax.sort(keys, num_keys=3) if sorts else keys
    parallel = (first[1:] == first[:-1]) & (second[1:] == second[:-1])
    looser = select(rhs[1:] >= rhs[:-1], row[1:], row[:-1])
    return add_at(needless, looser, parallel, jax.lax.scatter_max)


def find_needless_rows(shape: Shape, repeats: bool) -> Inequalities:
    if not (is_bound := shape.rows_of(Form.diagonal)).any():
        return unused(Inequalities)
    keys, lengths = shape.A.row_keys()
    rows = np.flatnonzero(is_bound & repeats & (lengths > 0))
    _, kind, count = np.unique(keys[rows], return_inverse=True, return_counts=True)
    order = np.argsort(kind, kind="stable")
    rows, count = indices(rows[order]), count[kind[order]]
    longest = int(lengths[rows[count > 1]].max(initial=1))
    return Inequalities(True, rows[count == 2], rows[count > 2], longest)
