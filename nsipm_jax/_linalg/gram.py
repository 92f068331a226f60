"""The inner products EE' of some rows, as a matrix to factor."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._algebra.matrix import Matrix, Pattern, add_at, take
from .._algebra.types import Floats, Indices, Rows
from .ldl import LDL, cholesky_pivots
from .symbolic import analyse, places

_MOST_NUMBERS = 10**7  # in a dense E, or in the list of products for a sparse one
Solve: TypeAlias = Callable[[Rows], Rows]


class DenseGram(NamedTuple):
    """Each method takes E, and a diagonal to stand in place of that of EE'."""

    def _matrix(self, E: Matrix, diagonal: Rows) -> Float[Array, "m m"]:
        rows = E.to_dense()
        return jnp.where(np.eye(len(rows), dtype=bool), diagonal, rows @ rows.T)

    def pivots(self, E: Matrix, diagonal: Rows) -> Rows:
        return cholesky_pivots(self._matrix(E, diagonal))

    def solver(self, E: Matrix, diagonal: Rows) -> Solve:
        factor = jnp.linalg.cholesky(self._matrix(E, diagonal), symmetrize_input=False)
        return lambda rhs: cho_solve((factor, True), rhs)


class SparseGram(NamedTuple):
    ldl: LDL
    pairs: Indices  # of entries of E that share a column
    target: Indices  # the entry of EE' that each pair adds to

    def _entries(self, E: Matrix) -> list[Floats]:
        first, second = take(E.values, self.pairs)
        return [add_at(jnp.zeros(self.ldl.plan.ends[0].size), self.target, first * second)]

    def pivots(self, E: Matrix, diagonal: Rows) -> Rows:
        return self.ldl.pivots(self._entries(E), diagonal)

    def solver(self, E: Matrix, diagonal: Rows) -> Solve:
        factors = self.ldl.factor(self._entries(E), diagonal, jnp.finfo(float).eps * diagonal)
        return lambda rhs: self.ldl.solve(factors, rhs)


def plan_gram(E: Pattern, memory_limit: float) -> DenseGram | SparseGram | None:
    """None if it would be too large either way."""
    if E.is_dense:
        return DenseGram()
    (m, n), (rows, cols) = E.shape, E.coordinates()
    by_column, counts = np.lexsort((rows, cols)), np.bincount(cols, minlength=n)
    products, dense = np.sum(counts * (counts - 1) // 2), m * max(m, n)
    if min(products, dense) > _MOST_NUMBERS:
        return None
    if dense <= products:
        return DenseGram()
    above = places(counts)
    later = np.repeat(np.arange(cols.size), above)
    pairs = by_column[np.stack([later, later - 1 - places(above)])]
    keys, target = np.unique(rows[pairs[0]] * m + rows[pairs[1]], return_inverse=True)
    every = np.ones(m, bool)
    try:
        plan = analyse(*np.divmod(keys, m), every, 1 * every, memory_limit)
    except MemoryError:
        return None
    return SparseGram(LDL(plan), pairs.astype(np.uint32), target.astype(np.uint32))
