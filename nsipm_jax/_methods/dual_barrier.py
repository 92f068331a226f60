"""A predictor-corrector method that linearises the dual barrier, s = -mu F*'(z). It is from
"An interior point method for conic programming with exponential cone constraints" (2016)."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp

from .._algebra.types import Count, Flag, Number, Scalar
from .._algebra.vectors import select
from .base import Method, Step
from .directions import linearise
from .embedding import Embedding, Point, Residuals
from .search import backtrack, bisect, is_interior, step_to_boundary
from .targets import Target

_FRACTION = 0.98  # of the longest step that is admitted
_MOST_OFF_PATH = 10.0  # in any one block, which Omega, a sum, would hide among many


def _off_path(model: Embedding, w: Point) -> Scalar:
    mu = model.mu(w)
    return jnp.maximum(model.cones.off_path(w.s, w.z, mu), mu / (w.tau * w.kappa))


class DualBarrier(Method):
    """Path following with the dual barrier, within a bound on the proximity Omega.

    Args:
        embedding: "simplified" cuts the residuals by 1 - sigma. "full" is the model
            with the variable theta, whose extra equation ties them to the gap exactly.
        proximity: The bound on Omega, which is zero on the central path. The method's source
            has 1, which takes short steps on large problems. None is 1 + nu / 10.
    """

    embedding: Literal["simplified", "full"] = eqx.field(static=True, default="simplified")
    proximity: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.embedding not in ("simplified", "full"):
            raise ValueError(f"embedding must be 'simplified' or 'full', not {self.embedding!r}")
        if self.proximity is not None and not self.proximity > 0:
            raise ValueError(f"proximity must be positive, not {self.proximity}")

    def _admits(self, model: Embedding, w: Point, most: Number = _MOST_OFF_PATH) -> Flag:
        cones, nu, mu = model.cones, model.cones.degree(), model.mu(w)
        omega = (nu + 1) * jnp.log(mu) + cones.potential(w.s, w.z) - jnp.log(w.tau * w.kappa)
        near = (omega <= (self.proximity or 1 + nu / 10)) & (_off_path(model, w) <= most)
        return is_interior(cones, w) & near

    def _step(self, model: Embedding, w: Point, r: Residuals, target: Target) -> Step:
        cones, mu = model.cones, target.mu
        newton = linearise(model, w, r, cones.conjugate_scaling(w.s, w.z, mu), mu, w.tau * w.kappa)
        scaled_s = newton.W.mv(w.s)
        scaled_shadow = newton.W.mv(cones.shadow(w.s, w.z))
        # Even a centring step may first move a block outwards, so it must have room to.
        most = jnp.maximum(_MOST_OFF_PATH, 2 * _off_path(model, w))

        def gap_change(d: Point) -> Scalar:
            return w.s @ d.z + w.z @ d.s + w.tau * d.kappa + w.kappa * d.tau

        if self.embedding == "full":
            feasibility = newton.direction(1.0, jnp.zeros_like(w.s), jnp.zeros(()))

        def attempt(_: Count, carry: tuple[Point, Scalar, Scalar]) -> tuple[Point, Scalar, Scalar]:
            """The predictor, then the combined direction."""
            d, _, sigma = carry
            centrality = sigma * mu * scaled_shadow - scaled_s
            product = sigma * mu - w.tau * w.kappa - (1 - sigma) * d.tau * d.kappa
            if self.embedding == "simplified":
                d = newton.direction(1 - sigma, centrality, product)
            else:
                # theta is the gap over its first value, so -dtheta / theta is this cut.
                d = newton.direction(0.0, centrality, product)
                d = d.moved(-gap_change(d) / (w.gap() + gap_change(feasibility)), feasibility)
            longest = step_to_boundary(cones, w, d, 1 / _FRACTION)
            alpha = bisect(lambda alpha: self._admits(model, w.moved(alpha, d), most), longest)
            return d, alpha, jnp.maximum(1 - alpha, 0) ** 3

        start = jax.tree.map(jnp.zeros_like, w), jnp.zeros(()), jnp.zeros(())
        d, alpha, _ = jax.lax.fori_loop(0, 2, attempt, start)
        alpha = backtrack(lambda alpha: is_interior(cones, w.moved(alpha, d)), _FRACTION * alpha)
        return Step(select(alpha > 0, w.moved(alpha, d), w), alpha)
