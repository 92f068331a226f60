"""The dual of a cone: every question is put to the cone itself, with s and z exchanged."""

from jaxtyping import Array, Float

from .._algebra.factors import Factor, Form
from .._algebra.types import Flag, Number, Scalar
from .._algebra.vectors import Vector
from .base import Cone
from .linear import Free, Zero


class Dual(Cone):
    """The vectors whose inner product with every point of `cone` is nonnegative.

    `Dual(Zero(n))` leaves its rows free.
    """

    cone: Cone

    def __init__(self, cone: Cone) -> None:
        if not isinstance(cone, Cone):
            raise TypeError(f"Dual takes a cone, not {cone!r}")
        self.cone = cone

    @property
    def dim(self) -> int:
        return self.cone.dim

    @property
    def degree(self) -> Number:
        return self.cone.degree

    def barrier(self, s: Vector) -> Scalar:
        """The conjugate of the cone's barrier."""
        shadow = self.cone._moving_shadow(self._central_point(), s)
        return -(s @ shadow) - self.cone.barrier(shadow)

    @property
    def _form(self) -> Form:
        return self.cone._form.dual()

    @property
    def _rank(self) -> int:
        return self.cone._rank

    @property
    def _workspace(self) -> int:
        return self.cone._workspace

    @property
    def _factors(self) -> int:
        return self.cone._factors

    @property
    def _needs_search(self) -> bool:  # type: ignore[override]
        return self.cone._needs_search

    def _as_blocks(self) -> tuple[Cone, int]:
        block, count = self.cone._as_blocks()
        if isinstance(block, Zero | Free):
            return (Free(1) if isinstance(block, Zero) else Zero(1)), count
        if isinstance(block, Dual):
            return block.cone, count
        return (block if block._is_self_dual else Dual(block)), count

    def _central_point(self) -> Float[Array, " dim"]:
        return self.cone._central_point()

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return self.cone._is_interior(z, s)

    def _may_be_interior(self, s: Vector, z: Vector) -> Flag:
        return self.cone._may_be_interior(z, s)

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        return self.cone._on_face(v, ~is_dual)

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        return -self.cone._gradient(z)

    def _hessian_factor(self, s: Vector) -> Factor:
        return self.cone._hessian_factor(self.cone._shadow(self._central_point(), s)).dual()

    def _local_mu(self, s: Vector, z: Vector) -> Scalar:
        return self.cone._local_mu(z, s)

    def _misfit(self, s: Vector, z: Vector) -> Scalar:
        return self.cone._misfit(z, s)

    def _central_mu(self, s: Vector, z: Vector) -> Scalar:
        return self.cone._central_mu(z, s)

    def _shadow_mu(self, s: Vector, z: Vector) -> Scalar:
        return self.cone._shadow_mu(z, s)

    def _boundary_rate(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Scalar | None:
        return self.cone._boundary_rate(z, s, dz, ds)

    def _barrier_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        return self.cone._barrier_scaling(z, s, mu).dual()

    def _central_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        return self.cone._central_scaling(z, s, mu).dual()

    def _conjugate_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        return self.cone._barrier_scaling(z, s, mu).dual()

    def _potential(self, s: Vector, z: Vector) -> Scalar:
        return self.cone._potential(z, s)

    def _scaling(self, s: Vector, z: Vector) -> Factor:
        return self.cone._scaling(z, s).dual()

    def _off_centre(self, W: Factor, s: Vector, z: Vector, mu: Scalar) -> Vector:
        return self.cone._off_centre(W.dual(), z, s, mu)

    def _give(self, W: Factor, s: Vector, z: Vector, mu: Scalar, y: Vector, e: Vector) -> Vector:
        return self.cone._dual_give(W.dual(), z, mu, y) + e

    def _correction(self, W: Factor, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Vector:
        return self.cone._correction(W.dual(), z, s, dz, ds)
