"""Whether P is positive semidefinite, decided inside the program."""

from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.matrix import Matrix, Pattern, scaled
from .._algebra.types import Flag, Number
from .._algebra.vectors import tiny, when
from .._runtime.symbolic import is_positive
from .ldl import LDL, NO_LDL
from .native import cholesky_pivots
from .sparse import Triangle, triangle_of

_MARGIN, _ROUNDING_ERRORS = 5e-5, 100  # on a unit diagonal; the first admits six printed digits
_NEGLIGIBLE = 1e-9  # of the largest entry. A row that small is judged on the scale of the rest


class ConvexityTest(NamedTuple):
    triangle: Triangle
    ldl: LDL | None  # None for a dense P, and unused for a diagonal one

    def passes(self, P: Matrix, rounding: Number) -> Flag:
        """Factor P, scaled to a unit diagonal and shifted by a margin for rounding."""
        diagonal, lower = self.triangle.of(P)
        margin = jnp.maximum(_MARGIN, _ROUNDING_ERRORS * rounding)
        largest = jnp.max(abs(P.values), initial=0)
        least = jnp.maximum(_NEGLIGIBLE / margin, rounding / margin**0.5) * largest + tiny()
        scale = 1 / jnp.sqrt(jnp.maximum(diagonal, least))
        unit, pivots = scaled(P, scale, scale), diagonal * scale**2 + margin
        if (ldl := self.ldl) is None:
            return jnp.all(cholesky_pivots(unit.values + margin * jnp.eye(pivots.size)) > 0)
        return when(
            is_positive(lower.size),
            lambda: ldl.is_definite([self.triangle.of(unit)[1]], pivots),
            lambda: jnp.all(pivots > 0),
        )


def plan_convexity_test(P: Pattern, memory_limit: float) -> ConvexityTest:
    triangle = triangle_of(P)
    if P.is_dense or triangle.lower.size == 0:
        return ConvexityTest(triangle, None if P.is_dense else NO_LDL)
    rows, cols = P.coordinates()[:, triangle.lower]
    return ConvexityTest(triangle, LDL.of_definite(rows, cols, P.shape[0], memory_limit))
