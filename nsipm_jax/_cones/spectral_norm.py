"""The cone of the spectral norm."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.factors import Factor
from .._algebra.packed import packing
from .._algebra.types import Flag, Number, Scalar
from .._algebra.vectors import Vector
from .base import checked_size
from .natural import Natural, concave_root

Wide = Float[Array, "rank long"]
Square = Float[Array, "rank rank"]
Values = Float[Array, " rank"]


class SpectralNorm(Natural):
    """Rows (t, X), with X by rows: t >= the largest singular value of X.

    Its `Dual` bounds the sum of the singular values.
    """

    rows: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = (checked_size("SpectralNorm", n, 1) for n in (rows, columns))

    @property
    def dim(self) -> int:
        return 1 + self.rows * self.columns

    @property
    def degree(self) -> int:
        return 1 + min(self.rows, self.columns)

    def _wide(self, v: Vector) -> Wide:
        X = v[1:].reshape(self.rows, self.columns)
        return X.T if self.rows > self.columns else X

    def _flat(self, t: Number, X: Wide) -> Vector:
        return jnp.append(t, X.T if self.rows > self.columns else X)

    def barrier(self, s: Vector) -> Scalar:
        X = self._wide(s)
        room = s[0] * jnp.eye(len(X), dtype=s.dtype) - X @ X.T / s[0]
        return -jnp.log(s[0]) - packing(len(X)).log_det(room)

    def _central_point(self) -> Float[Array, " dim"]:
        return jnp.zeros(self.dim).at[0].set(math.sqrt(self.degree))

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return jnp.isfinite(self.barrier(s)) & (z[0] > jnp.sum(jnp.linalg.svdvals(self._wide(z))))

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        return v * (v[0] != 0)

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        U, values, Vt = jnp.linalg.svd(self._wide(z), full_matrices=False)
        slack = z[0] - jnp.sum(values)

        def excess(t: Scalar) -> tuple[Scalar, Scalar]:
            root = jnp.sqrt(1 + (values * t) ** 2)
            terms = 1 / (root + values * t)
            return slack * t - 1 - jnp.sum(terms), slack + terms @ (values / root)

        t = concave_root(excess, 1 / slack)
        return self._flat(t, U * (-values * t**2 / (1 + jnp.sqrt(1 + (values * t) ** 2))) @ Vt)

    def _hessian_factor(self, s: Vector) -> Factor:
        t, (U, x, Vt) = s[0], jnp.linalg.svd(self._wide(s), full_matrices=False)
        return self._factor(t, U, x, Vt, (t - x) * (t + x))

    def _central_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        """Singular values at t leave their vectors and their gaps to rounding, but z tells both."""
        s, z, mu = jax.lax.stop_gradient((s, z, mu))
        t, X, Z = s[0], self._wide(s), self._wide(z)
        U, _, Vt = jnp.linalg.svd(X / t - Z / z[0], full_matrices=False)
        x, pull = (jnp.sum(U.T @ M * Vt, axis=1) for M in (X, -Z))
        gaps = jnp.where(pull / z[0] > 1 - x / t, 2 * mu * x / pull, (t - x) * (t + x))
        return self._factor(t, U, x, Vt, gaps).times(jnp.sqrt(mu))

    def _misfit(self, s: Vector, z: Vector) -> Scalar:
        """None, since `_central_scaling` takes the gaps from z."""
        return jnp.zeros_like(s[0])

    def _factor(self, t: Scalar, U: Square, x: Values, Vt: Wide, gaps: Values) -> Factor:
        """Between singular vectors it is diagonal, but for the singular values' ties to t."""
        sums = t**2 + x**2
        products, root = jnp.outer(gaps, gaps), jnp.sqrt(1 + jnp.sum(gaps / sums))
        squares = (
            (root / t) ** 2,
            2 * (t**2 + jnp.outer(x, x)) / products,
            (gaps[:, None] + gaps + (x[:, None] - x) ** 2) / products,
            2 / gaps[:, None],
        )
        W = _SingularBasis(self, U, Vt, tuple(map(jnp.sqrt, squares)))
        shear = -2 * t**2 * x * jnp.sqrt(2 / sums) / (gaps * root)
        return W.updated(jnp.append(0, shear[:, None] * Vt), self._flat(1.0, 0 * Vt), 1.0)


class _SingularBasis(Factor):
    """Weighs t, the symmetric and skew parts of U'XV, and what U'X has outside the span of V."""

    cone: SpectralNorm
    U: Square
    Vt: Wide
    weights: tuple[Array, ...]

    def _weighed(self, Y: Wide) -> Wide:
        (_, even, odd, rest), C = self.weights, Y @ self.Vt.T
        inside = (even * (C + C.T) + odd * (C - C.T)) / 2
        if C.shape == Y.shape:
            return inside @ self.Vt
        # What rounding leaves in the span of V would get a weight far too large, so it goes too.
        outside = rest * (Y - C @ self.Vt)
        return outside + (inside - outside @ self.Vt.T) @ self.Vt

    def mv(self, v: Vector) -> Vector:
        return jnp.append(self.weights[0] * v[0], self._weighed(self.U.T @ self.cone._wide(v)))

    def rmv(self, v: Vector) -> Vector:
        Y = self._weighed(v[1:].reshape(self.Vt.shape))
        return self.cone._flat(self.weights[0] * v[0], self.U @ Y)

    def dual(self) -> "_SingularBasis":
        return _SingularBasis(self.cone, self.U, self.Vt, tuple(1 / w for w in self.weights))

    def times(self, scalar: Scalar) -> "_SingularBasis":
        return _SingularBasis(self.cone, self.U, self.Vt, tuple(scalar * w for w in self.weights))
