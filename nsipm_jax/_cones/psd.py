"""The cones of positive semidefinite matrices."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._algebra.factors import Congruence, Factor, Form
from .._algebra.matrix import DenseMatrix, diagonal
from .._algebra.packed import AnyPacking, Full, Packed, Packing, cholesky, lower_inverse, packing
from .._algebra.types import Flag, Number, Scalar
from .._algebra.vectors import Vector, epsilon, tiny
from .base import checked_size
from .symmetric import Curved, Face, Subspace


class _Semidefinite(Curved):
    order: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def _space(self) -> Packing: ...

    @property
    def dim(self) -> int:
        return self._space.dim

    @property
    def degree(self) -> Number:
        return self.order

    def _matrix(self, v: Packed) -> Full:
        """Of a point."""
        return self._space.unpack(v)

    def _in_use(self, matrix: Full) -> Full:
        return matrix

    def _roots(self, v: Packed) -> tuple[Full, Full]:
        """The Cholesky factor and its inverse."""
        L = cholesky(self._matrix(v))
        return self._in_use(L), self._in_use(lower_inverse(L))

    def barrier(self, s: Vector) -> Scalar:
        return -self._space.log_det(self._matrix(s))

    def _central_point(self) -> Float[Array, " dim"]:
        return self._space.pack(self._in_use(jnp.eye(self._space.width * self.order)))

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return jnp.isfinite(self.barrier(s) + self.barrier(z))

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        return v * self._space.has_diagonal(v)

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        return -self._gradient(z)

    def _shadow_mu(self, s: Vector, z: Vector) -> Scalar:
        product = self._roots(z)[1] @ self._roots(s)[1].T
        return jnp.vdot(product, product) / (self._space.width * self.degree)

    def _hessian_factor(self, s: Vector) -> Factor:
        L, inverse = self._roots(s)
        return Congruence(inverse, L.T, self._space)

    def _scaling(self, s: Vector, z: Vector) -> Factor:
        """Nesterov and Todd's scaling, which makes both matrices one diagonal matrix."""
        (L, inverse), space = self._roots(s), self._space
        # The neighbourhood keeps these values near mu, so squaring them loses little.
        product = self._roots(z)[0].T @ L
        values, V = space.eigh(product.T @ product)
        is_used = jnp.arange(self.order) >= self.order - self.degree
        root = space.repeated(jnp.where(is_used, jnp.sqrt(jnp.sqrt(values)), 1))[:, None]
        return Congruence(root * (V.T @ inverse), V.T @ L.T / root, space)

    def _correction(self, W: Factor, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Vector:
        """Mehrotra's term, in the basis where `_scaling` is diagonal."""
        space = self._space
        v = diagonal(DenseMatrix(space.unpack(W.mv(s))))
        product, sums = space.unpack(W.mv(ds)) @ space.unpack(W.dual().mv(dz)), v[:, None] + v
        return space.pack((product + product.T) / jnp.where(sums > 0, sums, jnp.inf))

    def _boundary_rate(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Scalar:
        def scaled(point: Vector, step: Vector) -> Full:
            R = self._roots(point)[1]
            return R @ self._space.unpack(step) @ R.T

        def least(matrix: Full) -> Scalar:
            return jax.lax.linalg.eigh(matrix, symmetrize_input=False)[1][0]

        both = jnp.stack([scaled(s, ds), scaled(z, dz)])
        return -jnp.min(jax.vmap(least)(both))

    def _product(self, a: Vector, b: Vector) -> Vector:
        product = self._space.unpack(a) @ self._space.unpack(b)
        return self._space.pack(product + product.T) / 2

    def _spectrum(self, v: Packed) -> tuple[Float[Array, " order"], Full]:
        """Padding gets eigenvalues above all others, so that they do not mix."""
        matrix = self._space.unpack(v)
        padding = self._matrix(jnp.zeros_like(v)) * 2 * jnp.sqrt(v @ v)
        return self._space.eigh(self._in_use(matrix) + padding)

    def _parts(self, v: Vector) -> tuple[Vector, Vector]:
        (values, Q), space = self._spectrum(v), self._space
        values *= jnp.arange(self.order) < self.degree
        is_used = space.pack(self._in_use(jnp.ones_like(Q))) != 0
        plus, minus = (space.with_spectrum(jnp.maximum(k, 0), Q) for k in (values, -values))
        return plus * is_used, minus * is_used

    def _face(self, v: Vector, units: Vector, softness: Scalar) -> Face:
        (values, Q), space = self._spectrum(v), self._space
        least = epsilon() * jnp.sqrt(v @ v) + tiny() ** 0.25
        has_z, sizes = values < 0, jnp.maximum(abs(values), least)
        s, z = (jnp.max(sizes, where=side, initial=least) for side in (~has_z, has_z))
        root = jnp.sqrt(softness * s * z)
        weights = space.repeated(jnp.sqrt(jnp.where(has_z, sizes / root, root / sizes)))[:, None]
        scales = space.repeated(jnp.sqrt(space.diagonal_of(units)))
        W = Congruence(weights * Q.T / scales, Q.T * scales / weights, space)
        row, col = space.pairs(has_z)
        return Face(W, row & col, ~row & ~col, root)

    def _part_in(self, subspace: Subspace, y: Vector) -> Vector:
        return subspace * y

    def _automorphism(self, factors: Vector) -> Vector:
        return jnp.multiply(*self._space.pairs(jnp.sqrt(self._space.diagonal_of(factors))))


class PSD(_Semidefinite):
    """A positive semidefinite matrix of the given order.

    Its rows are the upper triangle by columns, with the entries off the diagonal times
    sqrt(2), so that inner products of vectors are those of the matrices.
    """

    _form = Form.congruence

    def __init__(self, order: int) -> None:
        self.order = checked_size("PSD", order, 1)

    @property
    def _space(self) -> Packing:
        return packing(self.order)


class AnyPSD(_Semidefinite):
    """The same, with lengths that are symbols."""

    entries: int = eqx.field(static=True)

    _form = Form.congruence

    @property
    def _space(self) -> Packing:
        return AnyPacking(self.order, dim=self.entries)


class HermitianPSD(_Semidefinite):
    """A complex positive semidefinite matrix, in `order**2` rows.

    First comes its real part, as for `PSD`. Then come the imaginary parts above the diagonal, by
    columns and times sqrt(2).
    """

    _form = Form.operator

    def __init__(self, order: int) -> None:
        self.order = checked_size("HermitianPSD", order, 1)

    @property
    def _space(self) -> Packing:
        return packing(self.order, True)


class PaddedPSD(PSD):
    """Only the leading matrix of order `used` counts, and the other rows stay zero."""

    used: Float[Array, "..."]

    def __init__(self, order: int, used: Float[Array, "..."]) -> None:
        self.order, self.used = order, used

    @property
    def degree(self) -> Number:
        return self.used

    @property
    def _is_used(self) -> Bool[Array, "order order"]:
        inside = jnp.arange(self.order) < self.used
        return inside & inside[:, None]

    def _matrix(self, v: Packed) -> Full:
        return jnp.where(self._is_used, self._space.unpack(v), jnp.eye(self.order))

    def _in_use(self, matrix: Full) -> Full:
        return jnp.where(self._is_used, matrix, 0)
