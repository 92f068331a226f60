"""A dense matrix in which a bound costs one product, and a two-sided row costs one row."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from .._algebra.factors import Form, has_form
from .._algebra.matrix import DenseMatrix, Matrix, add_at, take, with_diagonal
from .._algebra.types import Cols, Floats, Index, Indices, Rows
from .._algebra.vectors import when
from .._model.statement import Statement
from .._runtime.symbolic import Switch, pieces, resized, sized


class FoldedMatrix(DenseMatrix):
    """Each row is a multiple of a distinct row, or of a unit vector."""

    distinct: Float[Array, "k n"]
    source: Index  # among the distinct rows, and then the unit vectors
    factors: Rows

    def map(self, f: Callable[[Floats], Floats]) -> "FoldedMatrix":
        """`f` must be multiplicative."""
        return FoldedMatrix(f(self.values), f(self.distinct), self.source, f(self.factors))

    def mv(self, x: Cols) -> Rows:
        return self.factors * take(jnp.append(self.distinct @ x, x), self.source)

    def _sums(self, y: Rows) -> tuple[Float[Array, " k"], Cols]:
        k, n = self.distinct.shape
        rows, units = pieces(add_at(jnp.zeros(k + n), self.source, y), [k])
        return rows, units

    def rmv(self, y: Rows) -> Cols:
        rows, units = self._sums(self.factors * y)
        return rows @ self.distinct + units

    def gram(self, weights: Rows, start: int, count: int) -> Float[Array, "n n"]:
        rows, units = self._sums((self.factors * weights) ** 2)
        count = jax.core.max_dim(count + rows.size - self.source.size, 0)
        return with_diagonal(DenseMatrix(self.distinct).gram(jnp.sqrt(rows), start, count), units)


class Folding(NamedTuple):
    is_used: Switch
    kept: Integer[np.ndarray, " k"]  # the distinct rows
    opposite: Integer[np.ndarray, " k"]  # the row that is a negative multiple of each, or itself
    source: Integer[np.ndarray, " m"]
    signs: Float[np.ndarray, " m"]

    def split(self, A: Matrix) -> Matrix:
        if self.is_used is False:
            return A
        (m, n), own = A.shape, sized(self, m=A.shape[0])

        def folded() -> tuple[Float[Array, "k n"], Rows]:
            # Presolve may have made either row of a pair zero.
            sizes = A.largest(abs(jax.lax.stop_gradient(A.values)), 0)
            is_kept = take(sizes, own.kept) > 0
            size = jnp.where(is_kept, take(sizes, own.kept), take(sizes, own.opposite))
            size = take(jnp.append(size + (size == 0), jnp.ones(n)), own.source)
            factors = jnp.where(own.signs == 0, A.mv(jnp.ones(n)), own.signs * sizes / size)
            rows = take(A.values, own.kept), -take(A.values, own.opposite)
            return jnp.where(is_kept[:, None], *rows), factors

        distinct, factors = when(
            self.is_used, folded, lambda: (resized(A.values, (own.kept.size, n)), jnp.ones(m))
        )
        return FoldedMatrix(A.values, distinct, jnp.asarray(own.source), factors)


def origins(statement: Statement) -> Indices | None:
    """The stated `copies` among the inequalities, with the rows in our order."""
    if (copies := statement.A.copies) is None:
        return None
    (stated, n), m = statement.A.shape, len(statement.rows)
    ours = np.append(np.argsort(statement.rows, kind="stable")[:stated], m + np.arange(n))
    is_bound = has_form(statement.layout, Form.diagonal) & (statement.rows < stated)
    return np.where(is_bound, ours[np.append(copies, 0)[statement.rows]], np.arange(m))


def find_folding(m: int, origin: Indices | None) -> Folding:
    rows = np.arange(m, dtype=np.uint32)
    if origin is None:
        return Folding(False, rows, rows, rows, np.ones(m))
    kept, is_opposite = rows[origin == rows], (origin != rows) & (origin < m)
    source = np.where(origin < m, np.searchsorted(kept, origin), origin - m + len(kept))
    opposite = kept.copy()
    opposite[source[is_opposite]] = rows[is_opposite]
    signs = np.where(is_opposite, -1.0, origin < m)
    return Folding(len(kept) < m, kept, opposite, source.astype(np.uint32), signs)
