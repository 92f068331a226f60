"""The zero cone and the nonnegative orthant, each a product of scalar blocks."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.factors import Diagonal, Factor, Form
from .._algebra.types import Flag, Number, Scalar
from .._algebra.vectors import Vector
from .base import Cone, checked_size
from .symmetric import Symmetric


class _Linear(Cone):
    n: int = eqx.field(static=True)

    _needs_search = False

    def __init__(self, n: int) -> None:
        self.n = checked_size(type(self).__name__, n, 0)

    @property
    def dim(self) -> int:
        return self.n

    def _as_blocks(self) -> tuple[Cone, int]:
        return _scalar(type(self)), self.n


@functools.cache
def _scalar(kind: type[_Linear]) -> _Linear:
    return kind(1)


class Nonnegative(_Linear, Symmetric):
    """`n` rows with s >= 0."""

    _form = Form.diagonal

    @property
    def degree(self) -> Number:
        return self.n

    def barrier(self, s: Vector) -> Scalar:
        return -jnp.sum(jnp.log(s))

    def _central_point(self) -> Float[Array, " dim"]:
        return jnp.ones(self.n)

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return jnp.all((s > 0) & (z > 0))

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        return 1 / z

    def _hessian_factor(self, s: Vector) -> Factor:
        return Diagonal(1 / s)

    def _central_mu(self, s: Vector, z: Vector) -> Scalar:
        return self._local_mu(s, z)

    def _scaling(self, s: Vector, z: Vector) -> Factor:
        return Diagonal(jnp.sqrt(z / s))

    def _boundary_rate(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Scalar:
        return jnp.max(jnp.maximum(-ds / s, -dz / z))

    def _parts(self, v: Vector) -> tuple[Vector, Vector]:
        return jnp.maximum(v, 0), jnp.maximum(-v, 0)

    def _automorphism(self, factors: Vector) -> Vector:
        return factors


class Free(Nonnegative):
    """`Dual(Zero(n))`, which is solved as inequalities with no bound."""


class Zero(_Linear):
    """`n` rows with s = 0. Their multipliers are free, so nothing is centred."""

    _form = Form.equality
    degree = 0

    def barrier(self, s: Vector) -> Scalar:
        return jnp.zeros((), s.dtype)

    def _central_point(self) -> Float[Array, " dim"]:
        return jnp.zeros(self.n)

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return jnp.array(True)

    def _hessian_factor(self, s: Vector, *_: object) -> Factor:
        return Diagonal(jnp.ones_like(s))

    def _zero(self, *_: object) -> Scalar:
        return jnp.zeros(())

    def _zeros(self, *_: object) -> Vector:
        return jnp.zeros(self.n)

    _scaling = _barrier_scaling = _conjugate_scaling = _hessian_factor  # type: ignore[assignment]
    _local_mu = _central_mu = _shadow_mu = _potential = _zero  # type: ignore[assignment]
    _shadow = _off_centre = _correction = _zeros  # type: ignore[assignment]
