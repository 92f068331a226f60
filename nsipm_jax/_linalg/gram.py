"""The inner products EE' of some rows, as a matrix to factor."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Integer

from .._algebra.matrix import Matrix, Pattern, add_at, take
from .._algebra.types import Floats, Rows
from .._algebra.vectors import epsilon, max_norm, when
from .._runtime.symbolic import Switch, random, sized, unused
from .assembly import index
from .ldl import LDL, NO_LDL
from .native import cholesky_pivots
from .ordering import places

_MOST_NUMBERS = 10**7  # in a dense copy of E, or in the list of products for a sparse one
_MOST_DENSE_ORDER = 500  # up to which a dense factorisation costs less than a sparse one's analysis
_WELL_CONDITIONED = 1e4  # a larger solution is the sign of a small pivot
_LARGE_ENOUGH = 0.1  # of the largest entry; rounding must not choose among those that are alike


class _Products(NamedTuple):
    """Of the entries of a sparse E."""

    is_used: Switch  # or else E is best taken as dense
    pairs: Integer[np.ndarray, "2 pairs"]  # of entries that share a column
    target: Integer[np.ndarray, " pairs"]  # the entry of EE' that each pair adds to
    places: Integer[np.ndarray, " entries"]  # of those entries, as row m + column
    is_sparse: Switch  # whether EE' is
    ldl: LDL

    def entries(self, E: Matrix) -> Floats:
        first, second = take(E.values, (own := sized(self)).pairs)
        return add_at(jnp.zeros(own.places.size), own.target, first * second)

    def matrix(self, E: Matrix) -> Float[Array, "m m"]:
        m = E.shape[0]
        half = add_at(jnp.zeros(m * m), sized(self).places, self.entries(E)).reshape(m, m)
        return half + half.T


class Gram(NamedTuple):
    """Each method takes E, and a diagonal to stand in place of that of EE'."""

    products: _Products | None  # None for a dense E

    def _matrix(self, E: Matrix, diagonal: Rows) -> Float[Array, "m m"]:
        def dense() -> Float[Array, "m m"]:
            return E.to_dense() @ E.to_dense().T

        own = self.products
        matrix = when(own.is_used, lambda: own.matrix(E), dense) if own else dense()
        return jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal, matrix)

    def pivots(self, E: Matrix, diagonal: Rows, weights: Rows) -> Rows:
        """Of Cholesky's method. If it is dense, the rows that are largest in a null vector of E'
        come last, after they are multiplied by the `weights`. If none is small, the diagonal may
        stand for them."""

        def dense() -> Rows:
            null = abs(self._dense_solver(E, diagonal)(random(weights.size, 0)))
            return when(max_norm(null) < _WELL_CONDITIONED, lambda: diagonal, lambda: ordered(null))

        def ordered(null: Rows) -> Rows:
            ranks = weights * jnp.minimum(null, _LARGE_ENOUGH * jnp.max(null))
            _, order = jax.lax.sort((ranks, jnp.arange(ranks.size, dtype=jnp.uint32)), num_keys=1)
            matrix = take(take(self._matrix(E, diagonal), order).T, order)
            return add_at(jnp.zeros_like(ranks), order, cholesky_pivots(matrix))

        if not (own := self.products):
            return dense()
        return when(own.is_sparse, lambda: own.ldl.pivots([own.entries(E)], diagonal), dense)

    def _dense_solver(self, E: Matrix, diagonal: Rows) -> Callable[[Rows], Rows]:
        factor = jnp.linalg.cholesky(self._matrix(E, diagonal), symmetrize_input=False)
        return lambda rhs: cho_solve((factor, True), rhs)

    def solver(self, E: Matrix, diagonal: Rows) -> Callable[[Rows], Rows]:
        if not (own := self.products) or own.is_sparse is False:
            return self._dense_solver(E, diagonal)
        factors = own.ldl.factor([own.entries(E)], diagonal, epsilon() * diagonal)
        sparse = functools.partial(own.ldl.solve, factors)
        dense = sparse if own.is_sparse is True else self._dense_solver(E, diagonal)
        return lambda rhs: when(own.is_sparse, lambda: sparse(rhs), lambda: dense(rhs))


def no_gram(E: Pattern) -> Gram:
    return Gram(None if E.is_dense else unused(_Products, ldl=NO_LDL))


def plan_gram(E: Pattern, memory_limit: float) -> Gram | None:
    """None if it would be too large."""
    if E.is_dense:
        return no_gram(E)
    (m, n), (rows, cols) = E.shape, E.coordinates()
    by_column, counts = np.lexsort((rows, cols)), np.bincount(cols, minlength=n)
    products, dense = np.sum(counts * (counts - 1) // 2), m * max(m, n)
    if min(products, dense) > _MOST_NUMBERS:
        return None
    if dense <= products:
        return no_gram(E)
    above = places(counts)
    later = np.repeat(np.arange(cols.size), above)
    pairs = by_column[np.stack([later, later - 1 - places(above)])]
    keys, target = np.unique(rows[pairs[0]] * m + rows[pairs[1]], return_inverse=True)
    is_sparse = m > _MOST_DENSE_ORDER
    try:
        ldl = LDL.of_definite(*np.divmod(keys, m), m, memory_limit) if is_sparse else NO_LDL
    except MemoryError:
        return None
    return Gram(_Products(True, index(pairs), index(target), index(keys), is_sparse, ldl))
