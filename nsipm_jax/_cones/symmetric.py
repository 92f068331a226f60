"""What the symmetric cones add: a projection, and the geometry of their boundaries."""

import abc
from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Bool

from .._algebra.factors import Factor
from .._algebra.types import Scalar
from .._algebra.vectors import Vector
from .base import Cone


class Symmetric(Cone):
    """Each vector is the difference of one complementary pair of its points."""

    _is_self_dual = True
    _needs_search = False

    @abc.abstractmethod
    def _parts(self, v: Vector) -> tuple[Vector, Vector]:
        """The projections of v and of -v on the cone."""

    @abc.abstractmethod
    def _automorphism(self, factors: Vector) -> Vector:
        """Factors near those, by which the entries can be scaled without changing the cone."""


Subspace: TypeAlias = Vector | Bool[Array, " dim"]


class Face(NamedTuple):
    """The tangents of a complementary pair, of which neither is zero.

    Scaled, ds has no rigid part and dz no loose part, and in the rest they are opposite.
    W is the scaling of a central pair nearby, and so holds the boundary's curvature exactly.
    """

    W: Factor
    rigid: Subspace  # see `_part_in`
    loose: Subspace
    root: Scalar  # of that pair's mu, so that W s / root is an idempotent


class Curved(Symmetric):
    @abc.abstractmethod
    def _face(self, v: Vector, units: Vector, softness: Scalar) -> Face:
        """Of the pair with v = s / units - z units. Mu is that share of their sizes."""

    @abc.abstractmethod
    def _part_in(self, subspace: Subspace, y: Vector) -> Vector:
        """The orthogonal projection of y on a face's `rigid` or `loose`."""

    @abc.abstractmethod
    def _product(self, a: Vector, b: Vector) -> Vector:
        """Jordan's, in the scaled space."""
