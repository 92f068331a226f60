"""The cone of quantum relative entropy."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._algebra.factors import Factor
from .._algebra.logarithm import first_differences, logm, negative_entropy, second_differences
from .._algebra.packed import Full, Packed, Packing, cholesky, packing
from .._algebra.types import Count, Flag, Number, Scalar
from .._algebra.vectors import Vector
from .base import checked_flag, checked_size
from .natural import Epigraph, centre, log_omega

_MOST_HESSIANS = 15


class _Spectrum(NamedTuple):
    values: Float[Array, " order"]
    Q: Full


class _Trial(NamedTuple):
    """A Y in the search for a shadow, with the best X for it."""

    Y: Packed
    x: _Spectrum
    y: _Spectrum
    product: Scalar  # z's, less the bound's share; positive if z is in the dual cone
    value: Scalar  # of z's + F(s)

    @property
    def eigenvalues(self) -> Float[Array, "2 order"]:
        return jnp.stack([self.x.values, self.y.values])


class _Walk(NamedTuple):
    at: _Trial
    descent: Packed
    change: Packed  # Newton's, by an earlier Hessian
    length: Scalar  # that makes up for its age
    steps: Count

    @property
    def decrement(self) -> Scalar:
        return jnp.sqrt(self.length * jnp.abs(self.descent @ self.change))


class QuantumRelativeEntropy(Epigraph):
    """Rows (t, X, Y) with t >= tr X (log X - log Y), and X and Y positive semidefinite.

    Both are packed as for `PSD`, or as for `HermitianPSD` if `hermitian`.
    """

    order: int = eqx.field(static=True)
    hermitian: bool = eqx.field(static=True)

    _side = 1

    def __init__(self, order: int, hermitian: bool = False) -> None:
        self.order = checked_size("QuantumRelativeEntropy", order, 1)
        self.hermitian = checked_flag("QuantumRelativeEntropy", hermitian)

    @property
    def _space(self) -> Packing:
        return packing(self.order, self.hermitian)

    @property
    def dim(self) -> int:
        return 1 + 2 * self._space.dim

    @property
    def _weight(self) -> int:
        return self.order

    @property
    def degree(self) -> Number:
        return 3 * self.order

    @property
    def _workspace(self) -> int:
        return 10 * self._space.dim**2

    def _matrices(self, s: Vector) -> list[Full]:
        return [self._space.unpack(half) for half in jnp.split(s[1:], 2)]

    def _function(self, s: Vector) -> Scalar:
        space, (X, Y) = self._space, self._matrices(s)
        return negative_entropy(space, X) - jnp.vdot(X, logm(space, Y)) / space.width

    def _domain_barrier(self, s: Vector) -> Scalar:
        return -jnp.add(*map(self._space.log_det, self._matrices(s)))

    def _central_point(self) -> Float[Array, " dim"]:
        t, *multiples = centre(self.order, (self.order, self.order))
        halves = (self._space.diagonal(jnp.full(self.order, k)) for k in multiples)
        return jnp.concatenate([jnp.array([t]), *halves])

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        X, Y = jnp.split(v[1:], 2)
        in_X, in_Y = map(self._space.has_diagonal, (X, Y))
        bound = v[:1] * (jnp.all(in_Y) | ~is_dual)
        return jnp.concatenate([bound, X * (in_X & in_Y | is_dual), Y * in_Y])

    def _minor_factor(self, s: Vector, u: Scalar) -> Factor:
        return self._eliminated(u, *(_Spectrum(*self._space.eigh(M)) for M in self._matrices(s)))

    def _eliminated(self, u: Scalar, x: _Spectrum, y: _Spectrum) -> "_Elimination":
        """X's block is diagonal in its eigenbasis, which leaves a dense Schur complement for Y."""
        space, turn = self._space, x.Q.T @ y.Q
        x_pairs, y_pairs = space.pairs(x.values), space.pairs(y.values)
        root = jnp.sqrt(u * first_differences(*x_pairs) + 1 / jnp.multiply(*x_pairs))
        slopes, X = u * first_differences(*y_pairs), turn.T * space.repeated(x.values) @ turn
        own = space.form_of_rows(-2 * u * second_differences(space.repeated(y.values)) * X)
        mixed = space.congruence_columns(turn) * (slopes[:, None] / root)
        # Near the boundary, rounding could make the difference indefinite.
        diagonal = 1 / jnp.multiply(*y_pairs) + 8 * jnp.finfo(u.dtype).eps * jnp.diag(own)
        L = cholesky(own + jnp.diag(diagonal) - mixed @ mixed.T)
        return _Elimination(u, x.Q, y.Q, turn, root, slopes, L, jnp.ones(()), space)

    # There is no formula for the dual cone. With t and X eliminated, Newton's method finds Y.

    def _trial(self, z: Vector, Y: Packed) -> _Trial:
        space, u, (U, V) = self._space, z[0], jnp.split(z[1:], 2)
        y = _Spectrum(*space.eigh(space.unpack(Y)))
        values, Q = space.eigh(space.unpack(U / u - space.with_spectrum(jnp.log(y.values), y.Q)))
        logs = -log_omega(values + 1 - jnp.log(u))  # of the eigenvalues of u X
        product = V @ Y + self.order - jnp.sum(jnp.exp(logs))
        value = product - jnp.sum(logs + jnp.log(y.values))
        return _Trial(Y, _Spectrum(jnp.exp(logs) / u, Q), y, product, value)

    def _descent(self, z: Vector, at: _Trial) -> Packed:
        """Minus the gradient in Y."""
        space, (values, Q) = self._space, at.y
        X = space.with_spectrum(at.x.values, Q.T @ at.x.Q)
        own = z[0] * first_differences(*space.pairs(values)) * X + space.diagonal(1 / values)
        return space.congruent(Q, own) - jnp.split(z[1:], 2)[1]

    def _along(self, z: Vector, old: _Trial, change: Packed, gain: Scalar) -> _Trial:
        """A step that is shortened until it is safe, or achieves a fair share of that gain."""

        def shorter(carry: tuple[_Trial, Scalar, Flag]) -> tuple[_Trial, Scalar, Flag]:
            length = carry[1]
            new = self._trial(z, old.Y + length * change)
            is_safe = length * jnp.sqrt(gain) < 0.1
            return new, length * 0.6, ~(new.value < old.value - gain * length / 4) & ~is_safe

        start = old, jnp.ones(()), (gain > 0) & (gain < jnp.inf)
        return jax.lax.while_loop(lambda carry: carry[2], shorter, start)[0]

    def _search(self, s: Vector, z: Vector, enough: float, proves: bool) -> tuple[_Trial, Scalar]:
        """Until Newton's decrement is `enough`. It ends as NaN if z is outside the dual cone.

        Each Hessian serves a few steps, but only a fresh one `proves` that z is inside.
        """

        def with_a_hessian(carry: tuple[_Trial, Scalar, Count]) -> tuple[_Trial, Scalar, Count]:
            first, _, count = carry
            W = self._eliminated(z[0], first.x, first.y)

            def direction(at: _Trial) -> tuple[Packed, Packed]:
                descent = self._descent(z, at)
                turned = cho_solve((W.L, True), self._space.congruent(W.Q_y.T, descent))
                return descent, self._space.congruent(W.Q_y, turned)

            def step(walk: _Walk) -> _Walk:
                """The next length is Barzilai and Borwein's."""
                change = walk.length * walk.change
                new = self._along(z, walk.at, change, walk.descent @ change)
                (descent, change), moved = direction(new), new.Y - walk.at.Y
                length = (walk.descent @ moved) / ((walk.descent - descent) @ moved)
                length *= (walk.descent @ moved) / (walk.descent @ walk.change)
                return _Walk(
                    new, descent, change, jnp.fmin(jnp.fmax(length, 0.3), 5), walk.steps + 1
                )

            def is_far(walk: _Walk) -> Flag:
                return (walk.steps < 1) | (walk.steps < 5) & (walk.decrement > enough / 3)

            start = _Walk(first, *direction(first), jnp.ones(()), jnp.array(0))
            last = jax.lax.while_loop(is_far, step, start)
            # Where an eigenvalue has grown, the old Hessian understates how far there is to go.
            growth = jnp.max(last.at.eigenvalues / first.eigenvalues)
            decrement = start.decrement if proves else 3 * growth * last.decrement
            return last.at, jnp.where(last.at.product > 0, decrement, jnp.nan), count + 1

        first = self._first_trial(s, z)
        start = first, jnp.where(first.product > 0, jnp.inf, jnp.nan), jnp.array(0)
        return jax.lax.while_loop(
            lambda carry: (carry[1] > enough) & (carry[2] < _MOST_HESSIANS), with_a_hessian, start
        )[:2]

    def _first_trial(self, s: Vector, z: Vector) -> _Trial:
        return self._trial(z, jnp.split(s[1:], 2)[1] * self.degree / (s @ z))

    def _may_be_interior(self, s: Vector, z: Vector) -> Flag:
        is_near = self._first_trial(s, z).product > 0
        dual = self._space.log_det(self._matrices(z)[1]) + jnp.log(z[0])
        return jnp.isfinite(self.barrier(s) + dual) & is_near

    def _is_dual_interior(self, s: Vector, z: Vector) -> Flag:
        return self._search(s, z, 0.9, proves=True)[1] < 1

    def _found(self, s: Vector, z: Vector, enough: float, proves: bool) -> Vector:
        found, decrement = self._search(s, z, enough, proves)
        shadow = self._with_bound(z, self._space.with_spectrum(*found.x), found.Y)
        is_inside = decrement < (1 if proves else jnp.inf)
        return shadow * jnp.where(is_inside, self.degree / (shadow @ z), jnp.nan)

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        return self._found(s, z, float(jnp.finfo(z.dtype).eps) ** 0.25, proves=True)

    def _rough_shadow(self, s: Vector, z: Vector) -> Vector:
        return self._found(s, z, 0.9, proves=False)

    def _shadow_mu(self, s: Vector, z: Vector) -> Scalar:
        return -(self._found(s, z, 0.9, proves=True) @ self._gradient(s)) / self.degree


class _Elimination(Factor):
    """A block triangle, in the eigenbases of X and Y, or the inverse transpose of that."""

    u: Scalar
    Q_x: Full
    Q_y: Full
    turn: Full  # from the second basis to the first
    root: Packed  # of X's block
    slopes: Packed  # u times the logarithm's derivative at Y
    L: Float[Array, "dim dim"]  # of the Schur complement
    scale: Scalar
    space: Packing = eqx.field(static=True)
    is_dual: bool = eqx.field(static=True, default=False)

    def _down(self, y: Packed) -> Packed:
        return self.space.congruent(self.turn, self.slopes * y) / self.root

    def _up(self, x: Packed) -> Packed:
        return self.slopes * self.space.congruent(self.turn.T, x / self.root)

    def _joined(self, t: Scalar, x: Packed, y: Packed) -> Vector:
        return self.scale * jnp.concatenate(
            [(t / self.u if self.is_dual else t * self.u)[None], x, y]
        )

    def mv(self, v: Vector) -> Vector:
        x, y = map(self.space.congruent, (self.Q_x.T, self.Q_y.T), jnp.split(v[1:], 2))
        if self.is_dual:
            x /= self.root
            return self._joined(v[0], x, solve_triangular(self.L, y + self._up(x), lower=True))
        return self._joined(v[0], self.root * x - self._down(y), y @ self.L)

    def rmv(self, v: Vector) -> Vector:
        x, y = jnp.split(v[1:], 2)
        if self.is_dual:
            y = solve_triangular(self.L, y, trans="T", lower=True)
            x = (x + self._down(y)) / self.root
        else:
            x, y = self.root * x, self.L @ y - self._up(x)
        return self._joined(v[0], *map(self.space.congruent, (self.Q_x, self.Q_y), (x, y)))

    def dual(self) -> "_Elimination":
        return dataclasses.replace(self, scale=1 / self.scale, is_dual=not self.is_dual)

    def times(self, scalar: Scalar) -> "_Elimination":
        return dataclasses.replace(self, scale=self.scale * scalar)
