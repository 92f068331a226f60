"""The homogeneous self-dual model, and the sizes of the terms that its equations sum.

    Px + A'z + c tau = 0,   Ax + s - b tau = 0,   kappa + c'x + b'z + x'Px / tau = 0

No scaling evens out a huge cost or optimum, so errors and regularisation are relative to the sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._algebra.matrix import diagonal
from .._algebra.types import Cols, Number, Rows, Scalar, Truth
from .._algebra.vectors import epsilon, least, max_norm
from .._cones.product import Product
from .._linalg.solver import LinearSolver
from .._model.data import Data, Triple
from .._prepare.equilibrate import Scales

ROUNDING_ERRORS = 8  # that a sum may have, relative to its terms
# An entry of b or c below both, in our units and in the user's, is what rounding left of a zero.
_SCALED_NOISE, _USER_NOISE = 1e-12, 1e-9


class Point(NamedTuple):
    """An iterate, or a direction."""

    x: Cols
    s: Rows
    z: Rows
    tau: Scalar
    kappa: Scalar

    @staticmethod
    def of(point: Triple) -> "Point":
        return Point(*point, jnp.ones(()), jnp.zeros(()))

    def over(self, tau: Number) -> Triple:
        return Triple(self.x / tau, self.s / tau, self.z / tau)

    def moved(self, alpha: Number, direction: "Point") -> "Point":
        return jax.tree.map(lambda w, d: w + alpha * d, self, direction)

    def gap(self) -> Scalar:
        return self.s @ self.z + self.tau * self.kappa


class Sizes(NamedTuple):
    rows: Rows  # |A||x| + |s| + |b| tau
    cols: Cols  # |P||x| + |A'||z| + |c| tau
    least_row: Scalar  # of those with a term in b; it stands in where all terms vanish
    least_col: Scalar  # likewise for c

    @property
    def floored(self) -> tuple[Rows, Cols]:
        return self.rows + self.least_row, self.cols + self.least_col


class Residuals(NamedTuple):
    """Of the first two equations, which with the gap fix the third."""

    dual: Cols
    primal: Rows
    Px: Cols
    sizes: Sizes

    def componentwise(self) -> Scalar:
        rows, cols = self.sizes.floored
        return max_norm(self.primal / rows, self.dual / cols)

    def exceeds_rounding(self) -> Bool[Array, " m"]:
        return abs(self.primal) > ROUNDING_ERRORS * epsilon() * self.sizes.floored[0]


class Embedding(NamedTuple):
    data: Data
    solver: LinearSolver
    plan: PyTree
    scales: Scales
    rounding: Number  # of A and b, as the user gave them
    caution: Number = 1.0  # multiplies the regularisation
    is_warm: Truth = False

    @property
    def cones(self) -> Product:
        return self.data.cones

    def start(self) -> Point:
        """The central point with mu = 1."""
        centre, one = self.cones.central_point(), jnp.ones(())
        return Point(jnp.zeros_like(self.data.c), centre, centre, one, one)

    def mu(self, w: Point) -> Scalar:
        return w.gap() / (self.cones.degree() + 1)

    def residuals(self, w: Point) -> Residuals:
        """Without rounding errors. No step can remove one, and it would swamp the small rows."""
        (_, c, A, b, *_), Px, sizes = self.data, self.data.Px(w.x), self.sizes(w)
        dual, primal = Px + A.rmv(w.z) + c * w.tau, A.mv(w.x) + w.s - b * w.tau
        rows, cols = (ROUNDING_ERRORS * epsilon() * terms for terms in sizes[:2])
        pairs = (dual, cols), (primal, rows), (Px, cols)
        dual, primal, Px = (v * (jnp.abs(v) > noise) for v, noise in pairs)
        return Residuals(dual, primal, Px, sizes)

    def sizes(self, w: Point) -> Sizes:
        size, scales, (x, s, z) = self.data.magnitudes(), self.scales, map(jnp.abs, w[:3])
        rows, cols = size.A.mv(x) + s + size.b * w.tau, size.dual_residual(Triple(x, s, z), w.tau)
        has_cost = size.c > jnp.minimum(_SCALED_NOISE, _USER_NOISE * scales.cols * scales.dual)
        has_bound = size.b > jnp.minimum(_SCALED_NOISE, _USER_NOISE * scales.rows * scales.primal)
        row = least(rows, has_bound, otherwise=w.tau)
        if size.P is None:
            return Sizes(rows, cols, row, least(cols, has_cost, otherwise=w.tau))
        curvature = diagonal(size.P)  # turns a size of x into a size of cost, and back
        row = jnp.minimum(row, least(cols / curvature, has_cost, otherwise=row))
        col = least(cols + curvature * row, has_cost | (curvature > 0), otherwise=w.tau)
        return Sizes(rows, cols, row, col)
