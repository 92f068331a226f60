"""Skajaa and Ye's predictor-corrector method, which needs only the primal barrier."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.types import Count, Flag, Scalar
from .._algebra.vectors import Vector, select
from .._cones.base import Cone
from .base import Method, Step
from .directions import Newton, linearise
from .embedding import Embedding, Point, Residuals
from .search import bisect, is_reachable, step_to_boundary
from .targets import Target

_MOST_FACTORISATIONS = 12  # in one iteration, whose corrections have failed by then
_LONGEST = 0.9999  # of the predictor's steps
_SHARES = 0, 0.1, 0.3, 0.55, 0.8, 0.999  # of the step to the boundary, that a correction tries
_PAST_ETA = 50  # BFGS corrections are cheap, and the next predictor magnifies what they leave
Scaled = Float[Array, " places"]  # the rows and then tau, where the factored Hessian is I


class _QuasiNewton(NamedTuple):
    """The Hessian as I + U' diag(signs) U, solved by Woodbury's formula (section 5.1)."""

    U: Float[Array, "updates places"]
    signs: Float[Array, " updates"]
    responses: Point  # the direction that each row of U gives as a right-hand side
    images: Float[Array, "updates places"]  # of their s and tau, scaled

    def correct(self, d: Point, image: Scaled) -> Point:
        capacitance = jnp.diag(self.signs) + self.U @ self.images.T
        weights = jnp.linalg.solve(capacitance, self.U @ image)
        return jax.tree.map(lambda d, rows: d - jnp.tensordot(weights, rows, 1), d, self.responses)

    def bfgs_pair(self, step: Scaled, change: Scaled) -> Float[Array, "2 places"]:
        product = step + (self.signs * (self.U @ step)) @ self.U
        curvatures = jnp.array([step @ change, step @ product])
        pair = jnp.stack([change, product]) / jnp.sqrt(curvatures)[:, None]
        return jnp.where(jnp.all(curvatures > 0), pair, 0)


_Corrections = tuple[Count, Point, Point, _QuasiNewton, Scalar]


class _Round(NamedTuple):
    """An iteration so far."""

    point: Point
    euler: Point  # the predictor's direction
    length: Scalar  # of its step
    distance: Scalar  # from the central path
    factorisations: Count


class _Frame(NamedTuple):
    """One factorisation, used at points other than the one that it was made at."""

    model: Embedding
    newton: Newton
    root: Scalar  # of mu there

    def scaled(self, d: Point) -> Scaled:
        return jnp.append(self.newton.W.mv(d.s), d.tau * self.root / self.newton.w.tau)

    def off_centre(self, w: Point, mu: Scalar) -> Scaled:
        """psi = (z + mu F'(s), kappa - mu / tau)."""
        rows = self.model.cones.off_centre(self.newton.W, w.s, w.z, mu)
        return jnp.append(rows, (w.kappa - mu / w.tau) * self.newton.w.tau / self.root)

    def barrier_term(self, w: Point, mu: Scalar) -> Scaled:
        """mu times the gradient."""
        return self.off_centre(w, mu) - self.off_centre(w, 0 * mu)

    def direction(self, cut: Scalar | float, rhs: Scaled) -> Point:
        return self.newton.direction(cut, rhs[:-1], rhs[-1] * self.root)


class SkajaaYe(Method):
    """Algorithm 2 of Skajaa and Ye. The defaults are those of their Table 1.

    Args:
        runge_kutta: Whether the predictor has a second stage, on a second factorisation.
        quasi_newton: J, the BFGS corrections after each factorisation. 0 turns them off.
        theta: Where along the first stage the second is taken.
        eta: Corrections go on until the proximity is at most this.
        beta: The predictor goes as far as this proximity.
        neighbourhood: "block" bounds the proximity of each block, which comes near the
            paper's iteration counts. "whole" bounds that of all blocks together, as its
            equation (9) does, and takes shorter steps the more blocks there are.
    """

    runge_kutta: bool = eqx.field(static=True, default=True)
    quasi_newton: int = eqx.field(static=True, default=3)
    theta: float = eqx.field(static=True, default=0.7)
    eta: float = eqx.field(static=True, default=0.5)
    beta: float = eqx.field(static=True, default=0.8)
    neighbourhood: Literal["block", "whole"] = eqx.field(static=True, default="block")

    def __check_init__(self) -> None:
        if self.neighbourhood not in ("block", "whole"):
            raise ValueError(
                f"neighbourhood must be 'block' or 'whole', not {self.neighbourhood!r}"
            )
        if not 0 < self.eta <= self.beta < 1:
            raise ValueError(f"0 < eta <= beta < 1 is needed, not {self.eta} and {self.beta}")
        if not 0 < self.theta <= 1:
            raise ValueError(f"theta must lie in (0, 1], not {self.theta}")
        if self.quasi_newton < 0:
            raise ValueError(f"quasi_newton must be at least 0, not {self.quasi_newton}")

    def _proximity(self, model: Embedding, w: Point) -> Scalar:
        """The local norm of psi over mu. Below 1, z is inside the dual cone too."""
        mu = model.mu(w)

        def square(cone: Cone, s: Vector, z: Vector, mu: Scalar) -> Scalar:
            psi = cone._off_centre(cone._barrier_scaling(s, z, mu), s, z, mu)
            return jnp.where(psi @ psi >= 0, psi @ psi / mu, jnp.inf)

        last = (w.tau * w.kappa / mu - 1) ** 2
        if self.neighbourhood == "whole":
            total = model.cones.sum(square, w.s, w.z, mu) + last
        else:
            total = jnp.maximum(model.cones.max(square, w.s, w.z, mu), last)
        return jnp.where(mu > 0, jnp.sqrt(total), jnp.inf)

    def _most_central(self, model: Embedding, w: Point, d: Point) -> Point:
        trials = step_to_boundary(model.cones, w, d, 1.0) * jnp.array(_SHARES)
        distances = jax.lax.map(lambda alpha: self._proximity(model, w.moved(alpha, d)), trials)
        alpha = trials[jnp.argmin(distances)]
        return select(alpha > 0, w.moved(alpha, d), w)

    def _admits(self, model: Embedding, w: Point) -> Flag:
        return self._proximity(model, w) <= self.eta

    def _step(self, model: Embedding, w: Point, r: Residuals, target: Target) -> Step:
        stages = 1 + self.runge_kutta

        def predict(frame: _Frame, last: _Round) -> _Round:
            """Euler's line, or the parabola through Runge and Kutta's point (section 5.2)."""
            is_second, reach = last.factorisations == 1, self.theta * last.length
            d = frame.direction(1.0, -frame.off_centre(frame.newton.w, jnp.zeros(())))
            euler = select(is_second, last.euler, d)
            # There the share `reach` of the residuals is gone, and d is that much shorter.
            bend = jax.tree.map(lambda d, e: (d / (1 - reach) - e) / (2 * reach), d, euler)
            bend = select(reach > 0, bend, jax.tree.map(jnp.zeros_like, d))

            def along(alpha: Scalar) -> Point:
                return w.moved(alpha, euler.moved(alpha, bend))

            def accepts(alpha: Scalar) -> Flag:
                near = self._proximity(model, along(alpha)) <= self.beta
                return near & is_reachable(model.cones, w, along(alpha))

            alpha = bisect(accepts, jnp.array(_LONGEST))
            new = last._replace(point=along(alpha), euler=euler, length=alpha)
            return select(alpha > last.length, new, last)

        def correct(frame: _Frame, last: _Round) -> _Round:
            d = frame.direction(0.0, -frame.off_centre(last.point, model.mu(last.point)))
            return last._replace(point=self._most_central(model, last.point, d))

        def factor_and_move(last: _Round) -> _Round:
            predicting = last.factorisations < stages
            at = select(predicting, w.moved(self.theta * last.length, last.euler), last.point)
            mu = model.mu(at)
            W = model.cones.barrier_scaling(at.s, at.z, mu)
            frame = _Frame(
                model, linearise(model, at, model.residuals(at), W, mu, mu), jnp.sqrt(mu)
            )
            new = jax.lax.cond(
                predicting, lambda: predict(frame, last), lambda: correct(frame, last)
            )
            count = last.factorisations + 1
            point, distance = self._quasi_newton(frame, new.point, count >= stages)
            return new._replace(point=point, distance=distance, factorisations=count)

        def unfinished(last: _Round) -> Flag:
            off_centre = (last.distance > self.eta) & (last.factorisations < _MOST_FACTORISATIONS)
            return (last.factorisations < stages) | off_centre

        zero = jnp.zeros(())
        start = _Round(w, jax.tree.map(jnp.zeros_like, w), zero, zero, jnp.zeros((), jnp.int32))
        end = jax.lax.while_loop(unfinished, factor_and_move, start)
        return Step(end.point, end.length, end.factorisations)

    def _quasi_newton(self, frame: _Frame, w: Point, wanted: Flag) -> tuple[Point, Scalar]:
        """Up to J corrections on the frame's factorisation, and the proximity they reach."""
        model, J = frame.model, int(self.quasi_newton)
        if J == 0:
            return w, self._proximity(model, w)

        def correct(carry: _Corrections) -> _Corrections:
            count, old, new, hessian, _ = carry
            mu = model.mu(new)
            change = frame.barrier_term(new, mu) - frame.barrier_term(old, mu)
            pair = hessian.bfgs_pair(frame.scaled(new.moved(-1, old)), change)
            responses = jax.lax.map(lambda u: frame.direction(0.0, u), pair)
            rows = _QuasiNewton(
                pair, hessian.signs[:2], responses, jax.vmap(frame.scaled)(responses)
            )
            hessian = jax.tree.map(
                lambda all, two: jax.lax.dynamic_update_slice_in_dim(all, two, 2 * count, 0),
                hessian,
                rows,
            )
            d = frame.direction(0.0, -frame.off_centre(new, mu))
            newer = self._most_central(model, new, hessian.correct(d, frame.scaled(d)))
            return count + 1, new, newer, hessian, self._proximity(model, newer)

        blank = jnp.zeros((2 * J, w.s.size + 1))
        responses = jax.tree.map(lambda v: jnp.zeros((2 * J, *v.shape)), w)
        hessian = _QuasiNewton(blank, jnp.tile(jnp.array([1.0, -1.0]), J), responses, blank)
        start = jnp.array(0), frame.newton.w, w, hessian, self._proximity(model, w)
        _, _, w, _, distance = jax.lax.while_loop(
            lambda c: wanted & (c[0] < J) & (c[-1] > self.eta / _PAST_ETA), correct, start
        )
        return w, distance
