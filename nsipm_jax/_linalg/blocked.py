"""Faster products with a sparse matrix that is mostly one dense block, as data often is."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Integer

from .._algebra.matrix import Matrix, Pattern, SparseMatrix, add_at, take, take_or_zero
from .._algebra.types import Cols, Floats, Index, Rows
from .._algebra.vectors import select
from .._runtime.symbolic import Switch, sized, unused

_LEAST_ENTRIES, _LEAST_DENSITY = 4000, 0.4


class BlockedMatrix(SparseMatrix):
    block: Float[Array, "rows cols"]
    block_rows: Index
    block_cols: Index
    rest: Matrix

    def map(self, f: Callable[[Floats], Floats]) -> "BlockedMatrix":
        values, block, rest = f(self.values), f(self.block), self.rest.map(f)
        return dataclasses.replace(self, values=values, block=block, rest=rest)

    def mv(self, x: Cols) -> Rows:
        return add_at(self.rest.mv(x), self.block_rows, self.block @ take(x, self.block_cols))

    def rmv(self, y: Rows) -> Cols:
        return add_at(self.rest.rmv(y), self.block_cols, take(y, self.block_rows) @ self.block)


class DenseBlock(NamedTuple):
    is_used: Switch
    entries: Integer[np.ndarray, "rows cols"]  # at each cell; past the end where there is none
    rows: Integer[np.ndarray, " rows"]
    cols: Integer[np.ndarray, " cols"]
    others: Integer[np.ndarray, " others"]
    rest: Pattern

    def split(self, A: Matrix) -> Matrix:
        if self.is_used is False:
            return A
        assert isinstance(A, SparseMatrix)
        _, entries, rows, cols, others, pattern = sized(self)
        rest = self.rest.matrix(A.values, A.shape)
        rest = select(self.is_used, pattern.matrix(take(A.values, others), A.shape), rest)
        block = take_or_zero(A.values, entries)
        return BlockedMatrix(A.values, A.rows, A.cols, A.shape, block, rows, cols, rest)


def find_dense_block(A: Pattern) -> DenseBlock:
    if A.size < _LEAST_ENTRIES:
        return unused(DenseBlock, rest=A)
    (m, n), (rows, cols) = A.shape, A.coordinates()
    # Start from the rows about as long as that of a typical entry.
    lengths = np.bincount(rows, minlength=m)
    in_rows = lengths >= max(8, np.median(lengths[rows]) / 2)
    in_cols = np.bincount(cols[in_rows[rows]], minlength=n) > _LEAST_DENSITY * in_rows.sum()
    in_rows &= np.bincount(rows[in_cols[cols]], minlength=m) > _LEAST_DENSITY * in_cols.sum()
    inside = in_rows[rows] & in_cols[cols]
    if inside.sum() < max(_LEAST_ENTRIES, A.size / 3):
        return unused(DenseBlock, rest=A)
    entries = np.full((in_rows.sum(), in_cols.sum()), A.size, np.uint32)
    cells = (np.cumsum(in_rows) - 1)[rows[inside]], (np.cumsum(in_cols) - 1)[cols[inside]]
    entries[cells] = np.flatnonzero(inside)
    lists = [np.flatnonzero(mask).astype(np.uint32) for mask in (in_rows, in_cols, ~inside)]
    rest = Pattern(A.shape, A.indices[~inside])  # type: ignore[index]
    return DenseBlock(True, entries, lists[0], lists[1], lists[2], rest)
