"""The generalised power cone, of any dimension."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._algebra.factors import Diagonal, Factor, Form
from .._algebra.types import Count, Flag, Number, Scalar
from .._algebra.vectors import Vector
from .base import Cone, checked_size


class GeneralizedPower(Cone):
    """Rows (x, z), with z of length `n`: prod x_i^alphas_i >= norm(z) and x >= 0.

    The exponents are positive and sum to 1. They may be traced.
    """

    alphas: Float[Array | np.ndarray, "..."]
    n: int = eqx.field(static=True)

    _form = Form.low_rank

    def __init__(self, alphas: Float[ArrayLike, " k"] | Sequence[Number], n: int) -> None:
        self.n = checked_size("GeneralizedPower", n, 0)
        traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(alphas))
        self.alphas = a = jnp.asarray(alphas) if traced else np.asarray(alphas, float)
        if a.ndim != 1 or a.size == 0:
            raise ValueError(f"alphas must be a vector, not of shape {a.shape}")
        if not traced and not _are_weights(a):
            raise ValueError(f"alphas must be positive and sum to 1, not {a}")

    @property
    def dim(self) -> int:
        return self.alphas.shape[-1] + self.n

    @property
    def degree(self) -> Number:
        return self.alphas.shape[-1] + 1

    @property
    def _rank(self) -> int:
        return 5

    @property
    def _factors(self) -> int:
        return self.alphas.shape[-1]

    @property
    def _weights(self) -> Float[Array, " k"]:
        # The barrier is homogeneous only if the sum is 1 to the last bit.
        return self.alphas / jnp.sum(self.alphas)

    def _split(self, s: Vector) -> list[Array]:
        return jnp.split(s, [self.dim - self.n])

    def _squared_mean(self, x: Float[Array, " k"]) -> Scalar:
        return jnp.exp(2 * self._weights @ jnp.log(x))

    def barrier(self, s: Vector) -> Scalar:
        """Roy and Xiao's."""
        x, z = self._split(s)
        return -jnp.log(self._squared_mean(x) - z @ z) - (1 - self._weights) @ jnp.log(x)

    def _central_point(self) -> Float[Array, " dim"]:
        a = jnp.where(_are_weights(self.alphas), self._weights, jnp.nan)
        return jnp.pad(jnp.sqrt(1 + a), (0, self.n))

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        (x, y), (u, w) = self._split(s), self._split(z)
        return (self._squared_mean(x) > y @ y) & (self._squared_mean(u / self._weights) > w @ w)

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        x, z = self._split(v)
        return jnp.concatenate([x, z * jnp.all(x != 0)])

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        (u, w), a = self._split(z), self._weights
        # The same scalar equation as for `Power`, with more terms.
        largest = jnp.finfo(u.dtype).eps ** -2
        ratio = jnp.minimum(self._squared_mean(u / a) / (w @ w), largest)
        A = (1 + a) / (2 * a)

        def newton(_: Count, log_q: Scalar) -> Scalar:
            q = jnp.exp(log_q)
            value = 2 * a @ jnp.log1p(A * q) - jnp.log1p(q)
            slope = q * (jnp.sum((1 + a) / (1 + A * q)) - 1 / (1 + q))
            return log_q - (value - jnp.log(ratio)) / slope

        # The function is convex in log q, and the start is near for small and large q.
        q = jnp.exp(jax.lax.fori_loop(0, 8, newton, jnp.log((ratio - 1) / len(a))))
        x = 2 * a * (A + 1 / q) / u
        return jnp.concatenate([x, -w * self._squared_mean(x) * q / (2 + 2 * q)])

    def _hessian_factor(self, s: Vector) -> Factor:
        """Block elimination of z, then a rank-one change in each diagonal block."""
        (x, z), a = self._split(s), self._weights
        phi, squares = self._squared_mean(x), z @ z
        psi, total = phi - squares, phi + squares
        d = 2 * a * phi / psi + 1 - a
        root = jnp.sqrt(total / psi)
        # The Schur complement is diag(d) - 4 phi z'z / (psi total) a a'. Its determinant
        # is a difference of near numbers, rewritten here as a sum of positive ones.
        share = 2 * squares / total
        rest = jnp.sqrt(psi / total + share * jnp.sum(a * (1 - a) / d))
        p = jnp.pad(a / jnp.sqrt(d), (0, self.n))
        q = jnp.pad(z, (len(a), 0))
        W: Factor = Diagonal(
            jnp.concatenate([jnp.sqrt(d) / x, jnp.full(self.n, jnp.sqrt(2 / psi))])
        )
        W = W.updated(q * (-2 * phi * jnp.sqrt(2 / psi) / total), p, 1.0)
        W = W.updated(q * (2 / psi / (1 + root)), q, root)
        return W.updated(p * (-2 * share * phi / psi / (1 + rest)), p, rest)


def _are_weights(alphas: Float[Array | np.ndarray, " k"]) -> Flag | np.bool_:
    return (alphas > 0).all() & (abs(alphas.sum() - 1) < 1e-5)
