"""Giving b - Ax the sign of s, in the rows of cones that hold one variable.

So a variable at its bound is at it exactly. And a model's objective is evaluated at x, where the
entropy of -1e-17 would be infinite.
"""

import jax.numpy as jnp

from .._algebra.types import Cols, Rows
from .._algebra.vectors import when
from .._cones.faces import rows_of
from .._cones.symmetric import Symmetric
from .._model.data import Data


def with_signs_of(s: Rows, data: Data, x: Cols) -> Cols:
    A, ones, used = data.A, jnp.ones_like(x), data.A.map(lambda a: 1.0 * (a != 0))
    is_alone, entry = (used.mv(ones) == 1) & ~data.cones.is_equation, A.mv(ones)
    # A projection may round below zero what a symmetric cone keeps nonnegative.
    s = jnp.where(rows_of(data.cones, Symmetric) & (data.cones.central_point() > 0), abs(s), s)
    side, excess = s * entry, used.mv(x) - data.b / entry

    def most(k: int) -> Cols:
        rows = jnp.where(is_alone & (k * side >= 0), jnp.maximum(k * excess, 0), 0)
        return A.largest(used.values * A.spread(rows, 0), 1)

    return when(is_alone.any(), lambda: x - most(1) + most(-1), lambda: x)
