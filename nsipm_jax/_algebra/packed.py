"""Symmetric and Hermitian matrices as vectors with the same inner products.

A complex matrix is held as a real one of twice the order, with [[a, -b], [b, a]] for each entry
a + ib. Products, transposes and Cholesky factors of those are again of that form.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Integer, Shaped

from .._runtime.composite import composite
from .matrix import DenseMatrix, add_at, diagonal, take
from .types import Scalar

Packed = Float[Array, " dim"]
Full = Float[Array, "size size"]
Places = Integer[np.ndarray, "2 dim"]


def _complex_eigh(parts: Float[Array, "*batch n n 2"]) -> list[Array]:
    matrix = jax.lax.complex(parts[..., 0], parts[..., 1])
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return [values, jnp.stack([vectors.real, vectors.imag], -1)]


_hermitian_eigh = composite("nsipm_hermitian_eigh", _complex_eigh)


@dataclasses.dataclass(frozen=True)
class Packing:
    """The upper triangle by columns, and then any imaginary parts above the diagonal likewise."""

    order: int
    is_complex: bool = False

    @property
    def width(self) -> int:
        """The real rows for each of the matrix's own."""
        return 1 + self.is_complex

    @property
    def dim(self) -> int:
        return self.order**2 if self.is_complex else self.order * (self.order + 1) // 2

    @functools.cached_property
    def places(self) -> Places:
        """The row and the column of each entry."""
        below = [np.tril_indices(self.order, -k) for k in range(self.width)]
        return np.hstack(below)[::-1]

    @functools.cached_property
    def _cells(self) -> Places:
        """The same in the real matrix."""
        is_imaginary = np.arange(self.dim) >= self.order * (self.order + 1) // 2
        return self.width * self.places + np.outer([1, 0], is_imaginary)

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " dim"]:
        return np.where(self.places[0] == self.places[1], 1, np.sqrt(2))

    def pack(self, matrix: Full) -> Packed:
        return take(matrix.ravel(), self._flat_cells) * self.weights.astype(matrix.dtype)

    @functools.cached_property
    def _flat_cells(self) -> Integer[np.ndarray, " dim"]:
        # From the lower triangle, whose rows are contiguous.
        return (self._cells[1] * self.width * self.order + self._cells[0]).astype(np.uint32)

    @functools.cached_property
    def _sources(self) -> tuple[Integer[np.ndarray, "size size"], Float[np.ndarray, "size size"]]:
        (i, j), size = self._cells, self.width * self.order
        source, sign = np.zeros((size, size), np.uint32), np.zeros((size, size))
        for k in range(self.width):
            source[i ^ k, j ^ k] = source[j ^ k, i ^ k] = np.arange(self.dim)
            sign[i ^ k, j ^ k] = sign[j ^ k, i ^ k] = 1 - 2 * k * (i % 2)
        return source, sign

    def unpack(self, vector: Packed) -> Full:
        source, sign = self._sources
        matrix = take(vector * (1 / self.weights).astype(vector.dtype), source)
        return matrix * sign.astype(vector.dtype) if self.is_complex else matrix

    def diagonal(self, values: Float[Array, " order"]) -> Packed:
        """The diagonal matrix."""
        i, j = self.places
        return jnp.where(i == j, take(values, i), 0)

    def diagonal_of(self, vector: Packed) -> Float[Array, " order"]:
        k = jnp.arange(self.order)
        return take(vector, k * (k + 3) // 2)

    def pairs(self, values: Shaped[Array, " order"]) -> tuple[Shaped[Array, " dim"], ...]:
        """The values of each entry's row and column."""
        return tuple(take(values, places) for places in self.places)

    def repeated(self, values: Float[Array, " order"]) -> Float[Array, " size"]:
        return jnp.repeat(values, 2) if self.is_complex else values

    def congruent(self, R: Full, vector: Packed) -> Packed:
        """R X R'."""
        return self.pack(R @ self.unpack(vector) @ R.T)

    def congruence_columns(self, R: Full) -> Float[Array, "dim dim"]:
        """`congruent` of each unit vector in turn."""
        (i, j), (_, sign), total = self._cells, self._sources, 0
        left, right = R[i].T, R[j].T * self.weights.astype(R.dtype)
        for p, q in (self._cells ^ k for k in range(self.width)):
            total += (left[p] * right[q] + left[q] * right[p]) * (
                sign[p, q] * self.weights / 2
            ).astype(R.dtype)[:, None]
        return jnp.asarray(total)

    def form_of_rows(self, forms: Float[Array, "size size size"]) -> Float[Array, "dim dim"]:
        """The matrix of the sum over j of X[j]' forms[j] X[j], as a form in the packed X."""
        source, sign = self._sources
        scale = (sign / self.weights[source]).astype(forms.dtype)
        terms = forms * scale[:, :, None] * scale[:, None] / self.width
        cells = (source[:, :, None] * self.dim + source[:, None]).ravel()
        return add_at(jnp.zeros(self.dim**2, forms.dtype), cells, terms.ravel()).reshape(
            self.dim, -1
        )

    def eigh(self, matrix: Full) -> tuple[Float[Array, " order"], Full]:
        """With no derivative, since that of the vectors does not exist at repeated values."""
        matrix = jax.lax.stop_gradient(matrix)
        if not self.is_complex:
            return jax.lax.linalg.eigh(matrix, symmetrize_input=False)[::-1]
        parts = matrix.reshape(self.order, 2, self.order, 2)[..., 0].swapaxes(1, 2)
        values, vectors = _hermitian_eigh.bind(parts)
        turned = jnp.stack([-vectors[..., 1], vectors[..., 0]], -1)
        return values, jnp.stack([vectors, turned], -1).swapaxes(1, 2).reshape(matrix.shape)

    def with_spectrum(self, values: Float[Array, " order"], Q: Full) -> Packed:
        return self.pack(Q * self.repeated(values) @ Q.T)

    def log_det(self, matrix: Full) -> Scalar:
        """NaN unless the matrix is positive definite."""
        return 2 / self.width * jnp.sum(jnp.log(diagonal(DenseMatrix(cholesky(matrix)))))

    def has_diagonal(self, vector: Packed) -> Bool[Array, " dim"]:
        """Whether the diagonal is nonzero in both the row and the column of each entry."""
        return jnp.logical_and(*self.pairs(self.diagonal_of(vector) != 0))


@dataclasses.dataclass(frozen=True)
class AnyPacking(Packing):
    """Of real matrices whose order is a symbol. The linker works its tables out."""

    dim: int = 0

    @property
    def places(self) -> Places:
        return _places(self.dim)

    @property
    def weights(self) -> Float[np.ndarray, " dim"]:
        return jnp.where(jnp.equal(*self.places), 1, np.sqrt(2))  # type: ignore[return-value]

    @property
    def _flat_cells(self) -> Integer[np.ndarray, " dim"]:
        return (places := self.places)[1] * self.order + places[0]

    @property
    def _sources(self) -> tuple[Integer[np.ndarray, "size size"], None]:  # type: ignore[override]
        return _sources(self.order), None


@functools.partial(jax.jit, static_argnums=0)
def _places(dim: int) -> tuple[Array, Array]:
    place = jnp.arange(dim, dtype=float)
    column = jnp.floor((jnp.sqrt(8 * place + 1) - 1) / 2)
    return (place - column * (column + 1) / 2).astype(int), column.astype(int)


@functools.partial(jax.jit, static_argnums=0)
def _sources(order: int) -> Array:
    k = jnp.arange(order, dtype=float)
    before = k * (k + 1) / 2
    return jnp.maximum(before + k[:, None], before[:, None] + k).astype(int)


packing = functools.lru_cache(64)(Packing)


def triangle(dim: int) -> Packing:
    """The packing of symmetric matrices in that many entries."""
    return packing(int(np.sqrt(2 * dim)))


def cholesky(matrix: Full) -> Full:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def lower_inverse(L: Full) -> Full:
    return solve_triangular(L, jnp.eye(L.shape[0], dtype=L.dtype), lower=True)
