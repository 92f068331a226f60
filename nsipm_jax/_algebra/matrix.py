"""Dense and sparse matrices behind one small interface, and their patterns."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer, Shaped

from .._runtime.symbolic import Lengths, OnHost, hashes, resized, sized
from .types import Floats, Index, Indices

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Where a matrix has entries, in the order of its values. None means everywhere."""

    shape: Lengths
    indices: Integer[np.ndarray, "entries 2"] | None = None
    # For each row, the row that it is the negative of, or m plus its only column, or itself.
    copies: OnHost[Indices | None] = None

    @functools.cached_property
    def _key(self) -> tuple[tuple[int, int], bytes | None, bytes | None]:
        indices, copies = (
            None if v is None else hashlib.sha256(np.ascontiguousarray(v, np.int32).data).digest()
            for v in (self.indices, self.copies)
        )
        return self.shape, indices, copies

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {self.size} entries, dense={self.is_dense})"

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key

    @property
    def is_dense(self) -> bool:
        return self.indices is None

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] if self.indices is None else len(self.indices)

    def coordinates(self) -> Integer[np.ndarray, "2 entries"]:
        if self.indices is None:
            return np.indices(self.shape).reshape(2, -1)
        return self.indices.T.astype(np.int64)

    @functools.cached_property
    def mirror(self) -> Integer[np.ndarray, " entries"]:
        """The image of each entry of a symmetric pattern, which goes by rows."""
        if self.indices is None:
            return np.arange(self.size, dtype=np.uint32).reshape(self.shape).T.ravel()
        return np.argsort(self.indices[:, 1], kind="stable").astype(np.uint32)

    def row_keys(self) -> tuple[Integer[np.ndarray, " m"], Integer[np.ndarray, " m"]]:
        """A hash of each row's columns, and their number."""
        m, n = self.shape
        if self.indices is None:
            return np.zeros(m, np.uint64), np.full(m, n)
        keys, (rows, cols) = np.zeros(m, np.uint64), self.indices.T
        np.add.at(keys, rows, hashes(n)[cols])
        return keys, np.bincount(rows, minlength=m)

    @functools.cached_property
    def _ends(self) -> tuple[Integer[np.ndarray, " entries"], Integer[np.ndarray, " entries"]]:
        return tuple(np.ascontiguousarray(self.indices.T, np.uint32))  # type: ignore[union-attr]

    def matrix(self, values: Floats, shape: tuple[int, int] | None = None) -> "Matrix":
        """A twin's shape may be given under other names."""
        shape = shape or self.shape
        if self.indices is None:
            return DenseMatrix(resized(values, shape))
        rows, cols = self._ends if (own := sized(self)) is self else own.indices.T  # type: ignore[union-attr]
        return SparseMatrix(resized(values, rows.shape), rows, cols, shape)


class DenseMatrix(eqx.Module):
    values: Floats

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.values.shape
        return m, n

    def with_values(self, values: Float[Array, "m n"]) -> "DenseMatrix":
        return DenseMatrix(values)

    def map(self, f: Callable[[Floats], Floats]) -> "DenseMatrix":
        """`f` on each entry. It must keep a zero as it is."""
        return DenseMatrix(f(self.values))

    def mv(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.values @ x

    def rmv(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return y @ self.values

    def spread(self, vector: Shaped[Array, " k"], axis: int) -> Shaped[Array, "..."]:
        """A value for each row (axis 0) or column (axis 1), at every entry."""
        return jnp.expand_dims(vector, 1 - axis)

    def largest(self, entries: Float[Array, "m n"], axis: int) -> Float[Array, " k"]:
        """The largest of some nonnegative entries in each row or column."""
        return jnp.max(entries, axis=1 - axis, initial=0.0)

    def to_dense(self) -> Float[Array, "m n"]:
        return self.values

    def gram(self, weights: Float[Array, " m"], start: int, count: int) -> Float[Array, "n n"]:
        """(WA)'(WA) for a diagonal W, which is zero outside those rows."""
        # A slice would need lengths that can be compared.
        cuts = (-start, start + count - weights.size, 0), (0, 0, 0)
        rows, weights = (lax.pad(v, 0.0, cuts[: v.ndim]) for v in (self.values, weights))
        return (WA := rows * weights[:, None]).T @ WA


class SparseMatrix(eqx.Module):
    values: Floats
    rows: Index
    cols: Index
    shape: tuple[int, int] = eqx.field(static=True)

    def with_values(self, values: Float[Array, " entries"]) -> "SparseMatrix":
        return SparseMatrix(values, self.rows, self.cols, self.shape)

    def map(self, f: Callable[[Floats], Floats]) -> "SparseMatrix":
        return self.with_values(f(self.values))

    def transpose(self) -> "SparseMatrix":
        return SparseMatrix(self.values, self.cols, self.rows, self.shape[::-1])

    def _zeros(self, axis: int) -> Float[Array, " k"]:
        return jnp.zeros(self.shape[axis], self.values.dtype)

    def mv(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return add_at(self._zeros(0), self.rows, self.values * take(x, self.cols))

    def rmv(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.transpose().mv(y)

    def spread(self, vector: Shaped[Array, " k"], axis: int) -> Shaped[Array, " entries"]:
        return take(vector, (self.rows, self.cols)[axis])

    def largest(self, entries: Float[Array, " entries"], axis: int) -> Float[Array, " k"]:
        return add_at(self._zeros(axis), (self.rows, self.cols)[axis], entries, lax.scatter_max)

    def to_dense(self) -> Float[Array, "m n"]:
        zeros = jnp.zeros(self.shape, self.values.dtype)
        return zeros.at[self.rows, self.cols].add(self.values)


Matrix = DenseMatrix | SparseMatrix


def take(array: Shaped[Array, "n ..."], indices: Index) -> Shaped[Array, "..."]:
    """`array[indices]`, with no check of bounds."""
    if indices.size == 0:
        return jnp.zeros(indices.shape + array.shape[1:], array.dtype)
    trailing = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    axes = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(array, indices[..., None], axes, (1, *array.shape[1:]), mode=_IN_BOUNDS)


def take_or_zero(array: Float[Array, "n ..."], indices: Index) -> Floats:
    """`array[indices]`, where an index past the end gives zero."""
    length = array.shape[0]
    if isinstance(indices, np.ndarray) and np.all(indices < length):
        return take(array, indices)
    zero = jnp.zeros((1, *array.shape[1:]), array.dtype)
    return take(jnp.concatenate([array, zero]), jnp.minimum(indices, length))


def add_at(
    vector: Shaped[Array, " n"],
    indices: Index,
    values: Shaped[Array, " k"],
    scatter: Callable[..., Array] = lax.scatter_add,
) -> Shaped[Array, " n"]:
    """`vector.at[indices].add(values)`, with no check of bounds."""
    axes = lax.ScatterDimensionNumbers((), (0,), (0,))
    return scatter(vector, indices[:, None], values, axes, mode=_IN_BOUNDS)


def scaled(matrix: Matrix, rows: Float[Array, " m"], cols: Float[Array, " n"]) -> Matrix:
    return matrix.with_values(matrix.values * matrix.spread(rows, 0) * matrix.spread(cols, 1))


def diagonal_cells(order: int) -> Integer[Array, " order"]:
    return jnp.arange(order) * (order + 1)


def with_diagonal(matrix: Float[Array, "n n"], added: Float[Array, " n"]) -> Float[Array, "n n"]:
    return add_at(matrix.ravel(), diagonal_cells(added.size), added).reshape(matrix.shape)


def diagonal(matrix: Matrix) -> Float[Array, " n"]:
    if isinstance(matrix, DenseMatrix):
        return take(matrix.values.ravel(), diagonal_cells(matrix.shape[0]))
    on_diagonal = jnp.where(matrix.rows == matrix.cols, matrix.values, 0)
    return add_at(jnp.zeros(matrix.shape[0], on_diagonal.dtype), matrix.rows, on_diagonal)
