"""A sparse matrix in which a two-sided row costs one row, in products and in the factorisation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer

from .._algebra.factors import BlockDiagonal, Diagonal, Form
from .._algebra.matrix import Matrix, Pattern, SparseMatrix, add_at, take
from .._algebra.types import Cols, Floats, Index, Indices, Rows
from .._algebra.vectors import select
from .._runtime.symbolic import Switch, sized, unused
from .assembly import index
from .blocked import DenseBlock, find_dense_block
from .newton import NewtonSystem


def _set(v: Rows, rows: Index, values: Floats) -> Rows:
    return add_at(v, rows.ravel(), values.ravel(), jax.lax.scatter)


class PairedMatrix(SparseMatrix):
    """Both rows of a pair are multiples of the first in `distinct`, where the second is empty."""

    distinct: Matrix
    pairs: Integer[Array, "2 pairs"]
    factors: Rows  # one outside the pairs

    def map(self, f: Callable[[Floats], Floats]) -> "PairedMatrix":
        """`f` must be multiplicative."""
        values, distinct, factors = f(self.values), self.distinct.map(f), f(self.factors)
        return dataclasses.replace(self, values=values, distinct=distinct, factors=factors)

    def mv(self, x: Cols) -> Rows:
        y, (first, second) = self.distinct.mv(x), self.pairs
        return self.factors * add_at(y, second, take(y, first))

    def rmv(self, y: Rows) -> Cols:
        y, (first, second) = self.factors * y, self.pairs
        return self.distinct.rmv(add_at(y, first, take(y, second)))


def merged(system: NewtonSystem) -> tuple[NewtonSystem, Callable[[Rows], Rows]]:
    """The same system after a reflection that empties the second row of each pair of WA, and that
    reflection, which is its own inverse."""
    if not isinstance(A := system.A, PairedMatrix):
        return system, lambda y: y
    W, ones = system.W, jnp.ones(A.shape[0])
    weights = take(W.mv(ones), A.pairs)
    first, second = weights * take(A.factors, A.pairs)
    length = jnp.sqrt(first**2 + second**2)
    cosine, sine = (
        jnp.where(length > 0, first / length, 1),
        jnp.where(length > 0, second / length, 0),
    )
    growth = _set(ones, A.pairs[0], length / weights[0])
    factors = tuple(
        Diagonal(factor.mv(blocks.split(growth))) if blocks.form is Form.diagonal else factor
        for factor, blocks in zip(W.factors, W.layout, strict=True)
    )

    def reflected(y: Rows) -> Rows:
        u, v = take(y, A.pairs)
        return _set(y, A.pairs, jnp.stack([cosine * u + sine * v, sine * u - cosine * v]))

    return dataclasses.replace(system, A=A.distinct, W=BlockDiagonal(factors, W.layout)), reflected


class Pairing(NamedTuple):
    is_used: Switch
    pairs: Integer[np.ndarray, "2 pairs"]
    kept: Integer[np.ndarray, " kept"]  # the entries of `distinct`
    copies: Integer[np.ndarray, "2 copies"]  # each other entry, and its place among those
    distinct: Pattern
    block: DenseBlock

    def split(self, A: Matrix) -> Matrix:
        if self.is_used is False:
            return self.block.split(A)
        assert isinstance(A, SparseMatrix)
        _, pairs, kept, (copies, places), pattern, block = sized(self)
        # Scaling and presolve treat the two rows apart, so either may be zero.
        values = add_at(take(A.values, kept), places, -take(A.values, copies))
        distinct = select(self.is_used, *(pattern.matrix(v, A.shape) for v in (values, A.values)))
        sizes = take(A.largest(abs(jax.lax.stop_gradient(A.values)), 0), pairs)
        factors = jnp.where(sizes > 0, sizes / sizes.sum(0), 0) * np.array([[1], [-1]])
        parts = (
            block.split(distinct),
            jnp.asarray(pairs),
            _set(jnp.ones(A.shape[0]), pairs, factors),
        )
        return PairedMatrix(A.values, A.rows, A.cols, A.shape, *parts)


def find_pairing(A: Pattern, origin: Indices | None) -> Pairing:
    """Each row is the negative of its `origin`, unless it is that."""
    if origin is None:
        return unused(Pairing, distinct=A, block=find_dense_block(A))
    (rows, cols), second = A.coordinates(), np.flatnonzero(origin != np.arange(len(origin)))
    keys, is_kept = origin[rows] * A.shape[1] + cols, origin[rows] == rows
    kept, copies = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    kept = kept[np.argsort(keys[kept], kind="stable")]
    places = np.searchsorted(keys[kept], keys[copies])
    tables = np.stack([origin[second], second]), kept, np.stack([copies, places])
    distinct = Pattern(A.shape, A.indices[kept])  # type: ignore[index]
    pairs, entries, others = map(index, tables)
    return Pairing(True, pairs, entries, others, distinct, find_dense_block(distinct))
