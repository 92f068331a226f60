"""Pairs (s, z) that are complementary wherever a cone allows it, and their tangents.

| A block is | If                                              | Its tangents have    |
| loose      | z is zero                                       | dz = 0               |
| rigid      | s is zero                                       | ds = 0               |
| mixed      | neither is, in a symmetric cone                 | z o ds + s o dz = 0  |
| central    | neither is, in any other or if nothing is exact | dz + mu F''(s) ds = 0 |
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.factors import BlockDiagonal, Factor, has_blocks, join, rows_in
from .._algebra.types import Flag, Mask, Rows, Scalar, Truth
from .._algebra.vectors import Short, Vector, epsilon, negation, select, tiny, when
from .base import Cone
from .linear import Zero
from .product import PerBlock, Product
from .symmetric import Curved, Face, Symmetric

_MOST_STRETCH = 0.75  # a power of epsilon; a stiffer face would round away its own curvature
Both: TypeAlias = tuple[Rows, Rows]
Floors: TypeAlias = tuple[Rows | Scalar, Rows | Scalar]  # below which s and z count as small


def rows_of(cones: Product, kind: type) -> Mask:
    return rows_in(cones.layout, [isinstance(cone, kind) for cone in cones.groups])


def is_symmetric(cones: Product) -> Truth:
    others = cones.subset([not isinstance(cone, Symmetric | Zero) for cone in cones.groups])
    return negation(has_blocks(others.layout))


def curvature(cones: Product, s: Rows, z: Rows) -> Rows:
    """About that of each block's boundary, times its multiplier."""
    s, z = cones.norms(s), cones.norms(z)
    return jnp.where(s > 0, z / s, 0)


def floors_at(cones: Product, pair: Both, floors: Floors) -> Floors:
    """No higher than the mixed blocks of that pair, whose lesser part would be rounded away."""
    is_mixed = (cones.norms(pair[0]) > 0) & (cones.norms(pair[1]) > 0)
    s, z = (
        jnp.where(is_mixed, jnp.minimum(cones.norms(v), floor), floor)
        for v, floor in zip(pair, floors, strict=True)
    )
    return s, z


def _balanced(cones: Product, s: Rows, z: Rows, floors: Floors) -> Both:
    """s - z in units that make the two alike, and the units."""
    s_size, z_size = abs(s) + floors[0], abs(z) + floors[1]
    units = cones.vector(
        lambda cone, v: cone._automorphism(v) if isinstance(cone, Symmetric) else v,
        jnp.sqrt(s_size / z_size),
    )
    return s / units - z * units, units


def projected(cones: Product, s: Rows, z: Rows, floors: Floors) -> Both:
    """The complementary pair with the same difference, in the symmetric cones."""
    v, units = _balanced(cones, s, z, floors)
    parts = cones.map(lambda cone, v: cone._parts(v) if isinstance(cone, Symmetric) else (v, v), v)
    plus, minus = map(join, zip(*parts, strict=True))
    return select(rows_of(cones, Symmetric), (plus * units, minus / units), (s, z))


def snapped(cones: Product, s: Rows, z: Rows, floors: Floors) -> Both:
    """`projected`, and with a zero for whichever vanishes in a block of another cone."""

    def with_zeros() -> Both:
        s_size, z_size = cones.norms(s) / floors[0], cones.norms(z) / floors[1]
        # On a boundary the product of the sizes is about one, and elsewhere it is about mu.
        vanishes = (s_size * z_size) ** 2 < cones.by_block(s * z) / (floors[0] * floors[1])
        vanishes &= ~rows_of(cones, Symmetric) & ~cones.is_equation
        is_loose = s_size > z_size
        return s * ~(vanishes & ~is_loose), z * ~(vanishes & is_loose)

    return projected(cones, *when(is_symmetric(cones), lambda: (s, z), with_zeros), floors)


class Sides:
    """Which kind each block is. The zeros tell, so that no rounding decides it a second time."""

    def __init__(self, cones: Product, s: Rows, z: Rows, is_exact: Truth) -> None:
        has_s, has_z = (cones.by_block(abs(jax.lax.stop_gradient(v))) > 0 for v in (s, z))
        self.cones, self.s, self.z, is_cone = cones, s, z, ~cones.is_equation
        self.is_loose, self.is_rigid = is_cone & ~has_z, is_cone & has_z & ~has_s
        self.is_projected = rows_of(cones, Symmetric) & is_exact
        self.is_mixed = has_s & has_z & self.is_projected
        self.is_central = has_s & has_z & ~self.is_projected & is_cone
        self.centre = jax.lax.stop_gradient(cones).central_point()

    def guarded(self, s: Rows, z: Rows, other: Rows) -> Both:
        """Those parts that must stay inside their cones, with `other` in place of the rest."""
        is_kept = self.is_central, ~self.is_projected
        return (
            select(is_kept[0] | is_kept[1] & self.is_loose, s, other),
            select(is_kept[0] | is_kept[1] & self.is_rigid, z, other),
        )

    def are_clear(self, s: Rows, z: Rows, s_doubt: Rows, z_doubt: Rows, floors: Floors) -> Flag:
        """Whether each exact block of that pair keeps its side, if it is off by those doubts."""
        cones, own = self.cones, (self.s, self.z)
        _, units = _balanced(cones, *own, floors_at(cones, own, floors))
        units = select(self.is_projected, units, jnp.ones_like(units))
        doubt = cones.norms(s_doubt / units) + cones.norms(z_doubt * units)
        # The sum of a strictly complementary pair is inside the cone.
        inner = s * ~self.is_rigid / units + z * ~self.is_loose * units - doubt * self.centre
        is_tested = (doubt > 0) & ~self.is_central
        sides = ~self.is_rigid, self.is_rigid | self.is_projected
        s, z = (select(is_tested & side, inner, self.centre) for side in sides)
        return cones.is_interior(s, z)


class Faces(Sides):
    """With a scaling W, whose square is about the `stiffness` wherever s is to stay.

    Only a central block's scaling has a derivative. `bend` makes up for that of a mixed one.
    """

    def __init__(
        self,
        cones: Product,
        s: Rows,
        z: Rows,
        is_exact: Truth,
        stiffness: Rows,
        floors: Floors,
        smoothing: Scalar | None = None,
    ) -> None:
        super().__init__(cones, s, z, is_exact)
        fixed, stiffness = jax.lax.stop_gradient((s, z)), cones.norms(stiffness)
        self.weights = jnp.sqrt(stiffness)
        k = jnp.where(self.is_rigid, self.weights, epsilon())
        # A pair inside the cones, whose scaling is the one that is wanted.
        self.inner = select(self.is_central, (s, z), (self.centre / k, self.centre * k))
        self._own = jax.lax.stop_gradient(cones.central_mu(*self.inner))
        self.W = cones.central_scaling(*self.inner, self.levels(smoothing))
        self._faces: tuple[Face | None, ...] | None = None
        self.may_bend = has_blocks(
            cones.subset([isinstance(k, Curved) for k in cones.groups]).layout
        )
        if self.may_bend is False:
            return

        def face(cone: Cone, v: Vector, units: Vector, softness: Vector) -> Face | None:
            return cone._face(v, units, softness[0]) if isinstance(cone, Curved) else None

        def chosen(cone: Cone, face: Face | None, W: Factor, is_mixed: Array | Short) -> Factor:
            return select(is_mixed[0], face.W, W) if face else W

        softness = jnp.clip(curvature(cones, *fixed) / stiffness, epsilon() ** _MOST_STRETCH, 1)
        v, units = _balanced(cones, *fixed, floors_at(cones, fixed, floors))
        self._faces = cones.map(face, v, units, softness)
        self.W = BlockDiagonal(cones.map(chosen, self._faces, self.W, self.is_mixed), cones.layout)

    def levels(self, smoothing: Scalar | None) -> PerBlock:
        """Each block's mu."""
        if smoothing is None:
            return self._own
        return tuple(jnp.where(smoothing > 0, smoothing, mu) for mu in self._own)

    def _where_mixed(self, other: Rows, f: Callable[..., Vector], *vectors: Rows) -> Rows:
        if self._faces is None:
            return other
        found = self.cones.vector(
            lambda cone, face, *v: f(cone, face, *v) if face else v[0], self._faces, *vectors
        )
        return select(self.may_bend, jnp.where(self.is_mixed, found, other), other)

    def rigid(self, y: Rows) -> Rows:
        return self._where_mixed(y * self.is_rigid, lambda k, face, y: k._part_in(face.rigid, y), y)

    def loose(self, y: Rows) -> Rows:
        return self._where_mixed(y * self.is_loose, lambda k, face, y: k._part_in(face.loose, y), y)

    def bend(self, scaled_ds: Rows, scaled_dz: Rows) -> Rows:
        """How z o ds + s o dz changes as s and z move. It is zero, but its derivative is not."""

        def product(cone: Curved, face: Face, *vectors: Vector) -> Vector:
            s, z, ds, dz = vectors
            s, z = face.W.mv(s), face.W.dual().mv(z)
            y = (cone._product(z, ds) + cone._product(s, dz)) / (face.root + tiny())
            # An idempotent halves what is neither rigid nor loose.
            return y * 2 - cone._part_in(face.rigid, y) - cone._part_in(face.loose, y)

        moves = (v - jax.lax.stop_gradient(v) for v in (self.s, self.z))
        return self._where_mixed(jnp.zeros_like(scaled_ds), product, *moves, scaled_ds, scaled_dz)
