"""The inner products EE' of some rows, as a matrix to factor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._algebra.matrix import Matrix, Pattern, add_at, take
from .._algebra.types import Floats, Indices, Rows
from .._algebra.vectors import epsilon
from .ldl import LDL
from .native import cholesky_pivots
from .ordering import places

_MOST_NUMBERS = 10**7  # in a dense copy of E, or in the list of products for a sparse one
_MOST_DENSE_ORDER = 500  # up to which a dense factorisation costs less than a sparse one's analysis
_LARGE_ENOUGH = 0.1  # of the largest entry; rounding must not choose among those that are alike


class _Products(NamedTuple):
    pairs: Indices  # of entries of E that share a column
    target: Indices  # the entry of EE' that each pair adds to
    places: Indices  # of those entries, as row m + column

    def entries(self, E: Matrix) -> Floats:
        first, second = take(E.values, self.pairs)
        return add_at(jnp.zeros(self.places.size), self.target, first * second)


class Gram(NamedTuple):
    """Each method takes E, and a diagonal to stand in place of that of EE'."""

    products: _Products | None  # None if E is best taken as dense
    ldl: LDL | None  # likewise for EE'

    def _matrix(self, E: Matrix, diagonal: Rows) -> Float[Array, "m m"]:
        m = len(diagonal)
        if self.products is None:
            matrix = E.to_dense() @ E.to_dense().T
        else:
            half = add_at(jnp.zeros(m * m), self.products.places, self.products.entries(E))
            matrix = half.reshape(m, m) + half.reshape(m, m).T
        return jnp.where(np.eye(m, dtype=bool), diagonal, matrix)

    def pivots(self, E: Matrix, diagonal: Rows, weights: Rows) -> Rows:
        """Of Cholesky's method. If it is dense, the rows that are largest in a null vector of E'
        come last, after they are multiplied by the `weights`."""
        if self.ldl and self.products:
            return self.ldl.pivots([self.products.entries(E)], diagonal)
        random = np.random.default_rng(0).normal(size=len(weights))
        null = abs(self.solver(E, diagonal)(jnp.asarray(random, float)))
        ranks = weights * jnp.minimum(null, _LARGE_ENOUGH * jnp.max(null))
        _, order = jax.lax.sort((ranks, jnp.arange(len(ranks), dtype=jnp.uint32)), num_keys=1)
        matrix = take(take(self._matrix(E, diagonal), order).T, order)
        return add_at(jnp.zeros_like(ranks), order, cholesky_pivots(matrix))

    def solver(self, E: Matrix, diagonal: Rows) -> Callable[[Rows], Rows]:
        if (ldl := self.ldl) and self.products:
            factors = ldl.factor([self.products.entries(E)], diagonal, epsilon() * diagonal)
            return lambda rhs: ldl.solve(factors, rhs)
        factor = jnp.linalg.cholesky(self._matrix(E, diagonal), symmetrize_input=False)
        return lambda rhs: cho_solve((factor, True), rhs)


def plan_gram(E: Pattern, memory_limit: float) -> Gram | None:
    """None if it would be too large."""
    if E.is_dense:
        return Gram(None, None)
    (m, n), (rows, cols) = E.shape, E.coordinates()
    by_column, counts = np.lexsort((rows, cols)), np.bincount(cols, minlength=n)
    products, dense = np.sum(counts * (counts - 1) // 2), m * max(m, n)
    if min(products, dense) > _MOST_NUMBERS:
        return None
    if dense <= products:
        return Gram(None, None)
    above = places(counts)
    later = np.repeat(np.arange(cols.size), above)
    pairs = by_column[np.stack([later, later - 1 - places(above)])]
    keys, target = np.unique(rows[pairs[0]] * m + rows[pairs[1]], return_inverse=True)
    found = _Products(*(v.astype(np.uint32) for v in (pairs, target, keys)))
    if m <= _MOST_DENSE_ORDER:
        return Gram(found, None)
    every = np.ones(m, bool)
    try:
        return Gram(found, LDL(*np.divmod(keys, m), every, 1 * every, memory_limit))
    except MemoryError:
        return None
