"""Giving b - Ax the sign of s, in the rows of cones that hold one variable.

Without an interior, no x leaves a residual of zero. But a model's objective is evaluated at x, and
the entropy of -1e-17 is infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.factors import Form
from .._algebra.matrix import add_at, take
from .._algebra.types import Cols, Indices, Rows
from .._model.data import Data
from .stage import Shape, indices


class Signs(NamedTuple):
    row: Indices
    col: Indices
    entry: Indices

    def imposed(self, data: Data, x: Cols, s: Rows) -> Cols:
        a = take(data.A.values, self.entry)
        limit, side = take(data.b, self.row) / a, take(s, self.row) * a
        x = add_at(x, self.col, jnp.where(side > 0, limit, jnp.inf), jax.lax.scatter_min)
        return add_at(x, self.col, jnp.where(side < 0, limit, -jnp.inf), jax.lax.scatter_max)


def find_signs(shape: Shape) -> Signs | None:
    """Only with curved cones does polishing leave residuals so small that x can move by them."""
    if shape.A.is_dense or shape.rows_of(Form.equality, Form.diagonal).all():
        return None
    rows, cols = shape.A.coordinates()
    entry = np.flatnonzero(~shape.rows_of(Form.equality)[rows] & (np.bincount(rows)[rows] == 1))
    return Signs(indices(rows[entry]), indices(cols[entry]), indices(entry)) if entry.size else None
