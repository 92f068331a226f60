"""What the large nonsymmetric cones share."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._algebra.factors import Factor, Form, LowRank
from .._algebra.types import Count, Flag, Floats, Scalar
from .._algebra.vectors import Vector
from .base import Cone

_Means = tuple[Floats, Floats, Count]
_Descent = tuple[Floats, Floats, Floats, Count]


class Natural(Cone):
    """Its Hessian factor is made from eigenvectors, and so has no derivative of its own."""

    _form = Form.operator

    def _barrier_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        return super()._barrier_scaling(*jax.lax.stop_gradient((s, z, mu)))

    def _scaled_hessian(self, W: Factor, s: Vector, mu: Scalar, v: Vector) -> Vector:
        """W^-T mu F''(s) W^-1 v. That is v for `_central_scaling`, but it varies with s."""
        return W.dual().mv(self._hessian(s, W.dual().rmv(v)) * mu)

    def _give(self, W: Factor, s: Vector, z: Vector, mu: Scalar, y: Vector, e: Vector) -> Vector:
        matrix = functools.partial(self._scaled_hessian, W, s, mu)
        give: Vector = jax.lax.custom_linear_solve(matrix, y + e, lambda _, v: v, symmetric=True)
        return give

    def _dual_give(self, W: Factor, s: Vector, mu: Scalar, y: Vector) -> Vector:
        def inverse(v: Vector) -> Vector:
            return self._give(W, s, s, mu, v, jnp.zeros_like(v))

        give: Vector = jax.lax.custom_linear_solve(inverse, y, lambda _, v: v, symmetric=True)
        return give

    def _moving_shadow(self, s: Vector, z: Vector) -> Vector:
        shadow = self._shadow(*jax.lax.stop_gradient((s, z)))
        R = self._hessian_factor(shadow).dual()

        def solve(hessian: Callable[[Vector], Vector], v: Vector) -> Vector:
            found: Vector = jax.lax.custom_linear_solve(
                hessian, v, lambda _, v: R.rmv(R.mv(v)), symmetric=True
            )
            return found

        root: Vector = jax.lax.custom_root(
            lambda point: self._gradient(point) + z, shadow, lambda _, point: point, solve
        )
        return root

    def _rough_shadow(self, s: Vector, z: Vector) -> Vector:
        return self._shadow(s, z)

    def _geometric_mean(self, a: Vector, b: Vector) -> Vector:
        """Roughly, as the limit of arithmetic and harmonic means."""

        def meet(carry: _Means) -> _Means:
            a, b, count = carry
            mean = (a + b) / 2
            return mean, self._rough_shadow(mean, (gradient(a) + gradient(b)) / -2), count + 1

        def are_apart(carry: _Means) -> Flag:
            a, b, count = carry
            return ((a - b) @ (gradient(a) - gradient(b)) > 4) & (count < 10)

        gradient = jax.jit(lambda s: self._gradient(s))
        a, b, _ = jax.lax.while_loop(are_apart, meet, (a, b, jnp.array(0)))
        return (a + b) / 2

    def _scaling(self, s: Vector, z: Vector) -> Factor:
        """Two updates mend little in many dimensions. So they start from the Hessian at a point
        that would be Nesterov and Todd's if the cone were symmetric."""
        mu, shadow = self._local_mu(s, z), self._rough_shadow(s, z)
        point = self._geometric_mean(s, mu * shadow)
        W = self._with_secants(self._barrier_scaling(point, z, mu), s, z, shadow, mu)
        assert isinstance(W, LowRank)
        return _Scaling(W.base, W.updates, point=point)

    def _correction(self, W: Factor, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Vector:
        """Mehrotra's term, the product of the steps divided by s. At the scaling's point, the
        third derivative is that product, and exactly so if the cone is symmetric."""
        assert isinstance(W, _Scaling)
        mu, inverse = self._local_mu(s, z), W.dual()

        @jax.jit
        def times(step: Vector, scaled: Vector) -> Vector:
            return inverse.mv(self._third(W.point, step, inverse.rmv(scaled))) * (-0.5 * mu)

        return _conjugate_gradients(functools.partial(times, s), times(ds, inverse.mv(dz)))


def _conjugate_gradients(matrix: Callable[[Vector], Vector], rhs: Vector) -> Vector:
    """A few steps, which are enough near the central path, where the matrix is the identity."""

    def step(carry: _Descent) -> _Descent:
        x, residual, direction, count = carry
        image, square = matrix(direction), residual @ residual
        length = jnp.where(direction @ image > 0, square / (direction @ image), 0)
        residual -= length * image
        turned = residual + residual @ residual / square * direction
        return x + length * direction, residual, turned, count + 1

    def is_far(carry: _Descent) -> Flag:
        return (carry[1] @ carry[1] > 1e-3 * (rhs @ rhs)) & (carry[3] < 6)

    return jax.lax.while_loop(is_far, step, (jnp.zeros_like(rhs), rhs, rhs, jnp.array(0)))[0]


class _Scaling(LowRank):
    point: Vector = eqx.field(kw_only=True)

    def dual(self) -> "_Scaling":
        W = super().dual()
        return _Scaling(W.base, W.updates, point=self.point)


class Epigraph(Natural):
    """A bound t, which comes first, on a homogeneous function f of the other rows.

    The barrier is that of the function's domain, less `_weight` log(slack). With the usual weight
    of 1 the central path runs so near the curved boundary that it takes far more steps.
    """

    _side: ClassVar[int]  # 1 for t >= f, and -1 for t <= f

    @property
    @abc.abstractmethod
    def _weight(self) -> int:
        """The number of terms in f."""

    @abc.abstractmethod
    def _function(self, s: Vector) -> Scalar: ...

    @abc.abstractmethod
    def _domain_barrier(self, s: Vector) -> Scalar: ...

    @abc.abstractmethod
    def _is_dual_interior(self, s: Vector, z: Vector) -> Flag:
        """Given that the multiplier of the bound has the right sign. `s` is a hint."""

    @abc.abstractmethod
    def _minor_factor(self, s: Vector, u: Scalar) -> Factor:
        """For the Hessian of u `_side` f plus the domain's barrier, with u^2 in the place of t."""

    def _slack(self, s: Vector) -> Scalar:
        return self._side * (s[0] - self._function(s))

    def barrier(self, s: Vector) -> Scalar:
        return self._domain_barrier(s) - self._weight * jnp.log(self._slack(s))

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return (
            jnp.isfinite(self.barrier(s)) & (self._side * z[0] > 0) & self._is_dual_interior(s, z)
        )

    def _with_bound(self, z: Vector, *rest: Floats) -> Vector:
        """The shadow of z from its other rows: its slack is the weight over the multiplier."""
        s = jnp.concatenate([jnp.zeros(1), *(part.ravel() for part in rest)])
        return s.at[0].set(self._function(s) + self._weight / z[0])

    def _hessian_factor(self, s: Vector) -> Factor:
        """The first row is a multiple of the slack's gradient."""
        u, first = self._weight / self._slack(s), unit(s, 0)
        W, root = self._minor_factor(s, u), self._weight**-0.5
        row = W.dual().mv(jax.grad(self._function)(s) * -u) + first
        return W.updated(first, root * row - first, root)


def unit(like: Vector, k: int) -> Vector:
    return jnp.asarray(np.eye(1, len(like), k)[0], like.dtype)


@functools.cache
def centre(n: int, counts: tuple[int, int]) -> tuple[float, float, float]:
    """|t|, a and b at the central point of a cone of weight n, whose |f| is n a log(a / b) where
    its other rows are multiples a and b of identities of those orders."""
    from scipy.optimize import root

    def point(logs: Float[np.ndarray, "2"]) -> tuple[float, float, float]:
        a, b = np.exp(logs)
        return n**0.5 * np.exp(np.arcsinh(n**0.5 * a * (logs[0] - logs[1]) / 2)), a, b

    def errors(logs: Float[np.ndarray, "2"]) -> Float[np.ndarray, "2"]:
        t, a, b = point(logs)
        return logs + np.arcsinh(t * n * np.array([logs[0] - logs[1] + 1, -a / b]) / counts / 2)

    return point(root(errors, np.zeros(2), method="lm", tol=1e-15).x)


def concave_root(f: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Floats:
    """By Newton's method from below, where it cannot overshoot. `f` gives values and slopes."""

    def step(carry: tuple[Floats, Flag, Count]) -> tuple[Floats, Flag, Count]:
        x, _, count = carry
        change = -jnp.divide(*f(x))
        return x + change, jnp.any(change > jnp.finfo(x.dtype).eps ** 0.5 * x), count + 1

    first = start, jnp.array(True), jnp.array(0)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < 40), step, first)[0]


def log_omega(a: Floats) -> Floats:
    """The logarithm of Wright's omega function: the y with exp(y) + y = a."""
    y = jnp.where(a < -10, a, jnp.log(jnp.maximum(a, 0) + jnp.log1p(jnp.exp(-jnp.abs(a)))))
    for _ in range(4):
        y -= (jnp.exp(y) + y - a) / (jnp.exp(y) + 1)
    return y
