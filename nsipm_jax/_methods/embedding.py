"""The homogeneous self-dual model and its Newton directions.

    Px + A'z + c tau = 0,   Ax + s - b tau = 0,   kappa + c'x + b'z + x'Px / tau = 0
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._cones.product import Product
from .._data import Data, Triple
from .._factors import BlockDiagonal, Form, has_form
from .._linalg.newton import NewtonSolver, NewtonSystem, tune
from .._linalg.refinement import Factorisation, factorise
from .._vectors import Scalar, dots, select


class Point(NamedTuple):
    """An iterate, or a direction."""

    x: Float[Array, " n"]
    s: Float[Array, " m"]
    z: Float[Array, " m"]
    tau: Scalar
    kappa: Scalar

    def moved(self, alpha: Scalar | float, direction: "Point") -> "Point":
        return jax.tree.map(lambda w, d: w + alpha * d, self, direction)

    def gap(self) -> Scalar:
        return dots((self.s, self.z))[0] + self.tau * self.kappa

    def divided(self, scalar: Scalar) -> Triple:
        return Triple(self.x / scalar, self.s / scalar, self.z / scalar)


class Residuals(NamedTuple):
    """The first two equations of the model, which with the gap fix the third."""

    dual: Float[Array, " n"]
    primal: Float[Array, " m"]
    Px: Float[Array, " n"]


class Embedding(NamedTuple):
    data: Data
    solver: lx.AbstractLinearSolver[Any]
    plan: Any
    caution: Any = 1.0  # multiplies the regularisation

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

    def system(self, W: BlockDiagonal) -> NewtonSystem:
        shape = len(self.data.b), len(self.data.c)
        return NewtonSystem(self.data.P, self.data.A, W, self.plan, shape)

    def linearise(self, w: Point, r: Residuals, W: BlockDiagonal, slope: Scalar | None = None) -> "Newton":
        """Factor the Newton system at `w`, with W'W in place of mu F''(s).

        `slope` weighs dtau / tau in the equation for kappa: tau kappa by default.
        """
        mu, slope = self.mu(w), w.tau * w.kappa if slope is None else slope
        linear, scaled = tune("rlin", 1e-3) * mu, tune("rcomp", 1e-2) * jnp.sqrt(mu)
        equality = has_form(W.layout, Form.equality)
        allowed = jnp.full_like(w.x, linear), jnp.where(equality, linear, scaled)
        scaled_z = W.map(lambda W, z: W.dual().mv(z), jnp.where(equality, 0, w.z))
        primal, dual = dots((w.s, w.s), (w.z, w.z))
        balance = jnp.sqrt((primal + w.tau**2) / (dual + w.tau**2)) ** tune("bal", 1.0)
        newton = Newton(w, r, factorise(self.solver, self.system(W), balance, self.caution), allowed, scaled_z, W.mv(r.primal), slope)
        # Towards a certificate tau is what vanishes, and the usual solve is the small one.
        shifted = w.tau >= w.kappa * tune("shift", 1.0)
        dual, primal = select(shifted, r[:2], (self.data.c * w.tau, -self.data.b * w.tau))
        ray, trusted = newton.solve(dual, primal, W.mv(primal - shifted * w.s) - shifted * scaled_z)
        ray = Triple(*(v + ~shifted * own for v, own in zip(ray, w, strict=False)))
        pivot = jnp.maximum(newton.pairing(ray) - w.gap() + w.tau * w.kappa, 0) + slope
        return newton._replace(ray=ray, pivot=pivot, trusted=trusted)

    def affordable_solves(self) -> int:
        """How many correctors are worth trying to save a factorisation."""
        return self.solver.affordable_solves(self.plan) if isinstance(self.solver, NewtonSolver) else 1


class Newton(NamedTuple):
    """Directions from one factorisation.

    A direction is written d + theta w, where w is the iterate and d leaves tau fixed.
    Every right-hand side then shrinks with mu. The usual extra solve with (c, b) does
    not, and its rounding error would swamp the last iterations.
    """

    w: Point
    r: Residuals
    factorisation: Factorisation
    allowed: tuple[Any, Any]
    scaled_z: Float[Array, " m"]  # W^-T z
    scaled_primal: Float[Array, " m"]  # W times the primal residual
    slope: Scalar
    pivot: Any = None  # of theta
    trusted: Any = False
    ray: Any = None  # the d that cancels the effect of w on the linearised equations

    @property
    def W(self) -> BlockDiagonal:
        return self.factorisation.system.W

    def solve(
        self, dual: Float[Array, " n"], primal: Float[Array, " m"], scaled: Float[Array, " m"]
    ) -> tuple[Triple, Any]:
        """P dx + A'dz = dual, A dx + ds = primal, and W A dx - W^-T dz = scaled."""
        (dx, scaled_dz), accurate = self.factorisation.solve((dual, scaled), self.allowed, self.trusted)
        # From the linear equation, since W's computed inverse is not quite its inverse.
        ds = primal - self.factorisation.system.A.mv(dx)
        ds = jnp.where(has_form(self.W.layout, Form.equality), 0, ds)
        return Triple(dx, ds, self.W.rmv(scaled_dz)), accurate

    def pairing(self, d: Triple) -> Scalar:
        """The third equation of the model along d, written so that nothing cancels."""
        w, r = self.w, self.r
        return sum(dots((r.dual, d.x)) + dots((w.s - r.primal, d.z), (w.z, d.s)))  # type: ignore[return-value]

    def direction(
        self,
        cut: Scalar | float,
        centrality: Float[Array, " m"],
        product: Scalar,
        free_tau: Any = True,
    ) -> Point:
        """Remove the share `cut` of the residuals, with W ds + W^-T dz = centrality and
        tau dkappa + slope dtau / tau = product."""
        w, r = self.w, self.r
        d, _ = self.solve(-cut * r.dual, -cut * r.primal, -cut * self.scaled_primal - centrality)
        theta = (self.pairing(d) + cut * w.gap() + product) / self.pivot
        theta = jnp.where(free_tau, theta, 0)
        dx, ds, dz = (a + theta * (b - c) for a, b, c in zip(d, w, self.ray, strict=False))
        return Point(dx, ds, dz, theta * w.tau, (product - theta * self.slope) / w.tau)
