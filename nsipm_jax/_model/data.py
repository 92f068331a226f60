"""A problem as the solver works on it: rows grouped by cone, in the working precision."""

from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.factors import Form, has_form
from .._algebra.matrix import Matrix
from .._algebra.types import Cols, Rows, Scalar
from .._cones.product import Product
from .._runtime.symbolic import Setting, resized


class Triple(NamedTuple):
    x: Cols
    s: Rows
    z: Rows


class Rounding(NamedTuple):
    """The relative precision of A and b."""

    given: Setting  # of the coarsest type that they came in
    computed: Setting  # of sums that led to them, which are taken in 32 bits or more


class Data(NamedTuple):
    P: Matrix | None
    c: Cols
    A: Matrix
    b: Rows
    cones: Product
    constant: Scalar  # what presolve moved out of the objective

    def magnitudes(self) -> "Data":
        """With absolute values, whose products are the sizes of the terms in a sum."""
        P, c, A, b, cones, constant = self
        return Data(P and P.map(jnp.abs), jnp.abs(c), A.map(jnp.abs), jnp.abs(b), cones, constant)

    def fitted(self, point: Triple) -> Triple:
        """Under this problem's names for the lengths."""
        return Triple(*map(resized, point, (self.c.shape, self.b.shape, self.b.shape)))

    def Px(self, x: Cols) -> Cols:
        return jnp.zeros_like(x) if self.P is None else self.P.mv(x)

    def objective(self, x: Cols) -> Scalar:
        return x @ (self.c + self.Px(x) / 2) + self.constant

    def ray_slacks(self, x: Cols, s: Rows) -> Rows:
        """For a ray x. An inequality's own slack still holds tau times its bound."""
        is_bound = has_form(self.cones.layout, Form.diagonal)
        return jnp.where(is_bound, jnp.maximum(-self.A.mv(x), 0), s)

    def dual_residual(self, point: Triple, tau: Scalar) -> Cols:
        return self.Px(point.x) + self.A.rmv(point.z) + self.c * tau
