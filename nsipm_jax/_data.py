"""A problem as the solver works on it: rows grouped by cone, in the working precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._cones.product import Product
from ._matrix import Matrix
from ._vectors import Scalar


class Triple(NamedTuple):
    x: Float[Array, " n"]
    s: Float[Array, " m"]
    z: Float[Array, " m"]


class Data(NamedTuple):
    P: Matrix | None
    c: Float[Array, " n"]
    A: Matrix
    b: Float[Array, " m"]
    cones: Product
    constant: Scalar  # what presolve moved out of the objective

    def Px(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.zeros_like(x) if self.P is None else self.P.mv(x)

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return x @ (self.c + self.Px(x) / 2) + self.constant

    def dual_residual(self, point: Triple, tau: Scalar) -> Float[Array, " n"]:
        return self.Px(point.x) + self.A.rmv(point.z) + self.c * tau
