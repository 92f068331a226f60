"""Tuncel's bound xi on a scaling, and the three-dimensional scaling that minimises it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.factors import Dense, Factor
from .._algebra.types import Count, Scalar
from .._algebra.vectors import Short, Square, Vector
from .._cones.base import Cone
from .._cones.dual import Dual
from .._cones.three_dimensional import ThreeDimensional

_PARALLEL = 1e-6  # the squared sine below which rounding decides the normal, and W stays as it is
_HALVINGS, _FIRST_WIDTH = 16, 2.0  # of the bisection of the logarithm of its length
Matrix = Float[Array, "3 3"]


def _bounds(cone: Cone, W: Factor, s: Vector, z: Vector) -> tuple[Matrix, Matrix]:
    """Two matrices whose largest eigenvalue is the least xi in the paper's (28)."""
    assert isinstance(W, Dense)
    mu = cone._local_mu(s, z)
    spread = (cone.degree * (mu * cone._shadow_mu(s, z) - 1) + 1) / mu

    def gram(rows: Square, factor: Factor) -> Matrix:
        images = jnp.array([list(factor.mv(row)) for row in rows])
        return images @ images.T

    lower = gram(W.inverse_transpose, cone._hessian_factor(s)) / spread
    upper = gram(W.matrix, cone._hessian_factor(cone._shadow(s, z)).dual()) / spread
    return lower, upper


def _largest(matrix: Matrix) -> Scalar:
    return jnp.linalg.eigvalsh(matrix)[-1]


def xi(cone: Cone, W: Factor, s: Vector, z: Vector) -> Scalar:
    """The bound for an exponential or power block, and zero for any other."""
    if isinstance(cone, Dual):
        return xi(cone.cone, W.dual(), z, s)
    if not isinstance(cone, ThreeDimensional):
        return jnp.zeros(())
    return jnp.maximum(*map(_largest, _bounds(cone, W, s, z)))


def optimal_scaling(cone: Cone, s: Vector, z: Vector) -> Factor:
    """The secant equations leave W free only along one normal; bisect on its length."""
    if isinstance(cone, Dual):
        return optimal_scaling(cone.cone, z, s).dual()
    W = cone._scaling(s, z)
    if not isinstance(cone, ThreeDimensional):
        return W
    lower, upper = _bounds(cone, W, s, z)
    v, shadow = (jnp.array(list(W.mv(point))) for point in (s, cone._shadow(s, z)))
    normal = jnp.cross(v, shadow)
    sound = normal @ normal > _PARALLEL * (v @ v) * (shadow @ shadow)
    normal = jnp.where(sound, normal / jnp.linalg.norm(normal), 0)

    def stretched(matrix: Matrix, length: Scalar) -> Scalar:
        stretch = jnp.eye(3) + (length - 1) * jnp.outer(normal, normal)
        return _largest(stretch @ matrix @ stretch)

    def halve(_: Count, carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        log, width = carry
        longer = stretched(lower, jnp.exp(-log)) > stretched(upper, jnp.exp(log))
        return log + jnp.where(longer, width, -width), width / 2

    log, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(()), jnp.array(_FIRST_WIDTH)))
    length = jnp.where(sound, jnp.exp(log), 1)
    return W.updated(Short(normal) * (length - 1), Short(normal), length)
