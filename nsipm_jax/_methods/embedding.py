"""The homogeneous self-dual model and its Newton directions.

Px + A'z + c tau = 0,   Ax + s - b tau = 0,   kappa + c'x + b'z + x'Px / tau = 0
"""

import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._algebra.factors import BlockDiagonal, Form, has_form
from .._algebra.types import Cols, Flag, Number, Rows, Scalar, Truth
from .._algebra.vectors import select
from .._cones.product import Product
from .._linalg.newton import NewtonSystem, Pair, Regularisation
from .._linalg.refinement import Border, Factorisation, inner
from .._linalg.solver import LinearSolver, NewtonSolver
from .._model.data import Data, Triple


class Point(NamedTuple):
    """An iterate, or a direction."""

    x: Cols
    s: Rows
    z: Rows
    tau: Scalar
    kappa: Scalar

    def moved(self, alpha: Number, direction: "Point") -> "Point":
        return jax.tree.map(lambda w, d: w + alpha * d, self, direction)

    def gap(self) -> Scalar:
        return self.s @ self.z + self.tau * self.kappa

    def divided(self, scalar: Scalar) -> Triple:
        return Triple(self.x / scalar, self.s / scalar, self.z / scalar)


class Residuals(NamedTuple):
    """The first two equations of the model, which with the gap fix the third."""

    dual: Cols
    primal: Rows
    Px: Cols


class Embedding(NamedTuple):
    data: Data
    solver: LinearSolver
    plan: PyTree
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
        _, c, A, b, *_ = self.data
        Px = self.data.Px(w.x)
        return Residuals(Px + A.rmv(w.z) + c * w.tau, A.mv(w.x) + w.s - b * w.tau, Px)

    def system(self, W: BlockDiagonal, shifts: Regularisation | None = None) -> NewtonSystem:
        plan = type(None) if self.plan is None else weakref.ref(self.plan)
        return NewtonSystem(self.data.P, self.data.A, W, shifts or Regularisation(), plan)

    def linearise(
        self, w: Point, r: Residuals, W: BlockDiagonal, slope: Scalar | None = None
    ) -> "Newton":
        """Factor the Newton system at `w`, with W'W in place of mu F''(s).

        `slope` weighs dtau / tau in the equation for kappa: tau kappa by default.
        """
        _, c, A, b, *_ = self.data
        mu, slope = self.mu(w), w.tau * w.kappa if slope is None else slope
        equality = has_form(W.layout, Form.equality)
        z = jnp.where(equality, 0, w.z)
        scaled_s, scaled_z, scaled_primal = (
            W.mv(w.s),
            W.map(lambda W, z: W.dual().mv(z), z),
            W.mv(r.primal),
        )
        ss, zz, sz = w.s @ w.s, w.z @ w.z, w.s @ w.z
        shifts = Regularisation(jnp.sqrt((ss + w.tau**2) / (zz + w.tau**2)), self.caution)
        factorisation = Factorisation(self.system(W, shifts), self.solver)

        shifted = w.tau >= w.kappa
        dual, primal = select(shifted, r[:2], (c * w.tau, -b * w.tau))
        column = dual, jnp.where(shifted, scaled_primal - scaled_s - scaled_z, W.mv(primal))
        response = factorisation.once(column)
        # The third equation of the model, rewritten with the first two so that nothing cancels.
        row = r.dual - A.rmv(z), scaled_s - scaled_primal
        z_primal, z_residual = z @ primal, z @ r.primal
        along_w = inner(r[:2], (w.x, -w.z)) + 2 * sz
        pivot = slope + jnp.maximum(inner(row, response) + z_primal - sz + ~shifted * along_w, 0)
        border = Border(column, response, (row[0] / pivot, row[1] / pivot), -z_residual / pivot)
        allowed = jnp.full_like(w.x, mu / 1000), jnp.where(equality, mu / 1000, jnp.sqrt(mu) / 100)
        return Newton(
            w,
            r,
            factorisation,
            border,
            allowed,
            scaled_z,
            scaled_primal,
            primal,
            shifted,
            slope,
            pivot,
        )

    def affordable_solves(self) -> int:
        """How many correctors are worth trying to save a factorisation."""
        return (
            self.solver.affordable_solves(self.plan) if isinstance(self.solver, NewtonSolver) else 1
        )


class Newton(NamedTuple):
    """Directions from one factorisation, with theta = dtau / tau.

    Towards a solution, a direction is `shifted`: it is d + theta w, where w is the
    iterate. Every right-hand side then shrinks with mu. The usual column (c, -b) tau does
    not, and its rounding error would swamp the last iterations. Towards a certificate
    tau vanishes, and the usual column is the small one.
    """

    w: Point
    r: Residuals
    factorisation: Factorisation
    border: Border  # for a direction that removes all of the residuals
    allowed: Pair
    scaled_z: Rows  # W^-T z
    scaled_primal: Rows  # W times the primal residual
    primal_column: Rows
    shifted: Flag
    slope: Scalar
    pivot: Scalar

    @property
    def W(self) -> BlockDiagonal:
        return self.factorisation.system.W

    def direction(
        self,
        cut: Scalar | float,
        centrality: Rows,
        product: Scalar,
        free_tau: Truth = True,
    ) -> Point:
        """Remove the share `cut` of the residuals, with W ds + W^-T dz = centrality and
        tau dkappa + slope dtau / tau = product."""
        w, r, border = self.w, self.r, self.border
        constant = cut * border.constant + (cut * w.gap() + product) / self.pivot
        row, constant = jax.tree.map(lambda v: v * free_tau, (border.row, constant))
        rhs = -cut * r.dual, -cut * self.scaled_primal - centrality
        border = border._replace(row=row, constant=constant)
        (dx, scaled_dz), theta = self.factorisation.solve(rhs, self.allowed, border)
        # From the linear equation, since W's computed inverse is not quite its inverse.
        ds = -cut * r.primal - theta * self.primal_column - self.factorisation.system.A.mv(dx)
        d = dx, jnp.where(has_form(self.W.layout, Form.equality), 0, ds), self.W.rmv(scaled_dz)
        dx, ds, dz = (v + self.shifted * theta * own for v, own in zip(d, w[:3], strict=True))
        return Point(dx, ds, dz, theta * w.tau, (product - theta * self.slope) / w.tau)
