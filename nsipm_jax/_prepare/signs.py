"""Giving b - Ax the sign of s, in the rows of cones that hold one variable.

Without an interior, no x leaves a residual of zero. But a model's objective is evaluated at x, and
the entropy of -1e-17 is infinite. Only with curved cones does polishing leave residuals so small
that x can move by them.
"""

import jax.numpy as jnp

from .._algebra.types import Cols, Rows
from .._model.data import Data


def with_signs_of(s: Rows, data: Data, x: Cols) -> Cols:
    A, ones = data.A, jnp.ones_like(x)
    is_alone = (A.map(lambda a: 1.0 * (a != 0)).mv(ones) == 1) & ~data.cones.is_equation
    entry = A.mv(ones)
    side, limit = is_alone * s * entry, data.b / entry
    side, excess = A.spread(side, 0) * (A.values != 0), A.spread(x, 1) - A.spread(limit, 0)
    down, up = (
        A.largest(jnp.where(k * side > 0, jnp.maximum(k * excess, 0), 0), 1) for k in (1, -1)
    )
    return x - down + up
