"""Skajaa and Ye's predictor-corrector method, which needs only the primal barrier."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._vectors import Scalar, select
from .base import Method, Step
from .embedding import Embedding, Newton, Point, Residuals
from .search import bisect, step_to_boundary

_MOST_FACTORISATIONS = 12  # in one iteration
Scaled = Float[Array, " m+1"]  # the rows and then tau, where the factored Hessian is I


class _QuasiNewton(NamedTuple):
    """The Hessian as I + U' diag(signs) U, solved by Woodbury's formula (section 5.1)."""

    U: Float[Array, "updates m+1"]
    signs: Float[Array, " updates"]
    responses: Point  # the direction that each row of U gives as a right-hand side
    images: Float[Array, "updates m+1"]  # of their s and tau, scaled

    def correct(self, d: Point, image: Scaled) -> Point:
        capacitance = jnp.diag(self.signs) + self.U @ self.images.T
        weights = jnp.linalg.solve(capacitance, self.U @ image)
        return jax.tree.map(lambda d, rows: d - jnp.tensordot(weights, rows, 1), d, self.responses)

    def bfgs_pair(self, step: Scaled, change: Scaled) -> Float[Array, "2 m+1"]:
        product = step + (self.signs * (self.U @ step)) @ self.U
        curvatures = jnp.array([step @ change, step @ product])
        pair = jnp.stack([change, product]) / jnp.sqrt(curvatures)[:, None]
        return jnp.where(jnp.all(curvatures > 0), pair, 0)


class _Frame(NamedTuple):
    """One factorisation, used at points other than the one that it was made at."""

    model: Embedding
    newton: Newton
    root: Scalar  # of mu there

    def scaled(self, d: Point) -> Scaled:
        return jnp.append(self.newton.W.mv(d.s), d.tau * self.root / self.newton.w.tau)

    def off_centre(self, w: Point, mu: Scalar) -> Scaled:
        """psi = (z + mu F'(s), kappa - mu / tau)."""
        rows = self.model.cones.vector("_off_centre", self.newton.W, w.s, w.z, mu)
        return jnp.append(rows, (w.kappa - mu / w.tau) * self.newton.w.tau / self.root)

    def direction(self, cut: Scalar | float, rhs: Scaled) -> Point:
        return self.newton.direction(cut, rhs[:-1], rhs[-1] * self.root)


def proximity(model: Embedding, w: Point) -> Scalar:
    """The local norm of psi over mu. Below 1, z is inside the dual cone too."""
    mu = model.mu(w)

    def square(cone: Any, s: Any, z: Any, mu: Scalar) -> Scalar:
        psi = cone._off_centre(cone._barrier_scaling(s, z, mu), s, z, mu)
        return psi @ psi

    squares = model.cones.sum(square, w.s, w.z, mu) / mu + (w.tau * w.kappa / mu - 1) ** 2
    return jnp.where(squares >= 0, jnp.sqrt(squares), jnp.inf)


class SkajaaYe(Method):
    """Algorithm 2 of Skajaa and Ye. The defaults are those of their Table 1.

    Args:
        runge_kutta: Whether the predictor has a second stage.
        quasi_newton: J, the BFGS corrections after each factorisation. 0 turns them off.
        theta: Where along the first stage the second is taken.
        eta: Corrections go on until the proximity is at most this.
        beta: The predictor goes as far as this proximity.
    """

    runge_kutta: bool = eqx.field(static=True, default=True)
    quasi_newton: int = eqx.field(static=True, default=3)
    theta: float = eqx.field(static=True, default=0.7)
    eta: float = eqx.field(static=True, default=0.5)
    beta: float = eqx.field(static=True, default=0.8)

    def __check_init__(self) -> None:
        if not 0 < self.eta <= self.beta < 1:
            raise ValueError(f"0 < eta <= beta < 1 is needed, not {self.eta} and {self.beta}")
        if not 0 < self.theta <= 1:
            raise ValueError(f"theta must lie in (0, 1], not {self.theta}")
        if self.quasi_newton < 0:
            raise ValueError(f"quasi_newton must be at least 0, not {self.quasi_newton}")

    def _admits(self, model: Embedding, w: Point) -> Bool[Array, ""]:
        return proximity(model, w) <= self.eta

    def _step(self, model: Embedding, w: Point, r: Residuals) -> Step:
        def unfinished(carry: Any) -> Any:
            _, _, distance, count = carry
            return (count == 0) | (distance > self.eta) & (count < _MOST_FACTORISATIONS)

        def factor_and_move(carry: Any) -> Any:
            w, alpha, _, count = carry
            w, length, distance = self._moves(model, w, count == 0)
            return w, jnp.where(count == 0, length, alpha), distance, count + 1

        start = w, jnp.zeros(()), jnp.zeros(()), jnp.zeros((), jnp.int32)
        w, alpha, _, count = jax.lax.while_loop(unfinished, factor_and_move, start)
        return Step(w, alpha, count)

    def _moves(self, model: Embedding, w: Point, predicts: Any) -> tuple[Point, Scalar, Scalar]:
        """A predictor or a Newton correction, then BFGS corrections on its factorisation."""
        mu = model.mu(w)
        W = model.cones.factor("_barrier_scaling", w.s, w.z, mu)
        frame = _Frame(model, model.linearise(w, model.residuals(w), W, mu), jnp.sqrt(mu))
        rows = 2 * (int(self.quasi_newton) + self.runge_kutta)
        blank = jnp.zeros((rows, len(w.s) + 1))
        responses = jax.tree.map(lambda v: jnp.zeros((rows, *v.shape)), w)
        hessian = _QuasiNewton(blank, jnp.tile(jnp.array([1.0, -1.0]), rows // 2), responses, blank)

        def updated(hessian: _QuasiNewton, slot: Any, old: Point, new: Point) -> _QuasiNewton:
            level = model.mu(new)
            change = frame.off_centre(new, level) - frame.off_centre(new, 0 * level)
            change -= frame.off_centre(old, level) - frame.off_centre(old, 0 * level)
            pair = hessian.bfgs_pair(frame.scaled(new.moved(-1, old)), change)
            responses = jax.lax.map(lambda u: frame.direction(0.0, u), pair)
            rows = pair, hessian.signs[:2], responses, jax.vmap(frame.scaled)(responses)
            return jax.tree.map(
                lambda all, two: jax.lax.dynamic_update_slice_in_dim(all, two, 2 * slot, 0),
                hessian,
                _QuasiNewton(*rows),
            )

        def longest_step(base: Point, d: Point) -> Scalar:
            limit = step_to_boundary(model.cones, base, d, 1.0)
            return bisect(lambda alpha: proximity(model, base.moved(alpha, d)) <= self.beta, limit)

        def most_central_step(base: Point, d: Point) -> Scalar:
            trials = step_to_boundary(model.cones, base, d, 1.0) * jnp.array(
                [0, 0.1, 0.3, 0.55, 0.8, 0.999]
            )
            return trials[
                jnp.argmin(
                    jax.lax.map(lambda alpha: proximity(model, base.moved(alpha, d)), trials)
                )
            ]

        def move(carry: Any) -> Any:
            count, here, old, hessian, euler, h, _ = carry
            second_stage = predicts & self.runge_kutta & (count == 1)
            predicting = predicts & (count == 0) | second_stage
            at = select(second_stage, w.moved(self.theta * h, euler), here)
            if rows:
                hessian = jax.lax.cond(
                    count > 0, updated, lambda hessian, *_: hessian, hessian, count - 1, old, at
                )
            left = jnp.where(second_stage, 1 - self.theta * h, 1)  # of the residuals
            d = frame.direction(
                predicting * left, -frame.off_centre(at, ~predicting * model.mu(at))
            )
            d = hessian.correct(d, frame.scaled(d)) if rows else d
            weight = 1 / (2 * self.theta)
            d = select(
                second_stage,
                jax.tree.map(lambda a, b: (1 - weight) * a + weight * b / left, euler, d),
                d,
            )
            base = select(second_stage, w, here)
            alpha = jax.lax.cond(predicting, longest_step, most_central_step, base, d)
            new = select(jnp.where(second_stage, alpha > h, alpha > 0), base.moved(alpha, d), here)
            euler, h = select(
                count == 0, (d, alpha), (euler, jnp.where(second_stage, jnp.fmax(alpha, h), h))
            )
            return count + 1, new, at, hessian, euler, h, proximity(model, new)

        def unfinished(carry: Any) -> Any:
            count, distance, stages = carry[0], carry[-1], 1 + predicts * int(self.runge_kutta)
            return (count < stages) | (distance > self.eta) & (count < stages + self.quasi_newton)

        start = 0, w, w, hessian, w, jnp.zeros(()), jnp.zeros(())
        _, new, _, _, _, h, distance = jax.lax.while_loop(unfinished, move, start)
        return new, h, distance
