"""Whether P is positive semidefinite, decided inside the program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._algebra.matrix import Matrix, Pattern, scaled, take, take_or_zero
from .._algebra.types import Flag
from .._algebra.vectors import max_norm, tiny
from .ldl import LDL
from .native import cholesky_pivots
from .sparse import Triangle

_MARGIN, _ROUNDING_ERRORS = 5e-5, 100  # on a unit diagonal; the first admits six printed digits
_NEGLIGIBLE = 1e-9  # of the largest entry. A row that small is judged on the scale of the rest


class ConvexityTest(NamedTuple):
    triangle: Triangle
    ldl: LDL | None  # None for a dense or a diagonal P

    def passes(self, P: Matrix, rounding: float) -> Flag:
        """Factor P, scaled to a unit diagonal and shifted by a margin for rounding."""
        diagonal = take_or_zero(P.values.ravel(), self.triangle.diagonal)
        margin, largest = max(_MARGIN, _ROUNDING_ERRORS * rounding), max_norm(P.values.ravel())
        least = max(_NEGLIGIBLE / margin, rounding / margin**0.5) * largest + tiny()
        scale = 1 / jnp.sqrt(jnp.maximum(diagonal, least))
        values, pivots = scaled(P, scale, scale).values, diagonal * scale**2 + margin
        if len(self.triangle.lower) == 0:
            return jnp.all(pivots > 0)
        if self.ldl is None:
            return jnp.all(cholesky_pivots(values + margin * jnp.eye(len(values))) > 0)
        return self.ldl.is_definite([take(values, self.triangle.lower)], pivots)


def plan_convexity_test(P: Pattern, memory_limit: float) -> ConvexityTest:
    triangle = Triangle(P)
    if P.is_dense or len(triangle.lower) == 0:
        return ConvexityTest(triangle, None)
    rows, cols = P.coordinates()[:, triangle.lower]
    every = np.ones(P.shape[0], bool)
    return ConvexityTest(triangle, LDL(rows, cols, every, 1 * every, memory_limit))
