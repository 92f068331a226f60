"""Second-order cones. The rotated one differs only in its axis e."""

import abc
import math
import operator
from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.factors import Dense, Diagonal, Factor, Form
from .._algebra.matrix import take
from .._algebra.types import Flag, Scalar, Truth
from .._algebra.vectors import Entry, Short, Vector, epsilon, select, tiny
from .._runtime.symbolic import is_positive
from .base import checked_size
from .symmetric import Curved, Face, Subspace

_LARGEST_DENSE = 4
_ROOT_HALF = 1 / math.sqrt(2)


class _Lorentz(Curved):
    n: int = eqx.field(static=True)

    degree = 2

    @property
    def dim(self) -> int:
        return self.n

    @property
    def _form(self) -> Form:
        return Form.short if self.n <= _LARGEST_DENSE else Form.low_rank

    @property
    def _rank(self) -> int:
        return 1

    def _group(self) -> Hashable:
        if self._form is Form.short:
            return type(self), Form.short, max(self.n, 3)
        # Sizes within a factor of four share a group, which keeps the program small.
        return type(self), ((self.n - 1).bit_length() - 1) // 2

    @property
    @abc.abstractmethod
    def _is_rotated(self) -> Truth: ...

    def _with_head(self, first: Entry, second: Entry, rest: Entry) -> Vector:
        """The first two entries are those. `rest` is a vector, or a number for all."""
        if isinstance(rest, Short):
            return Short((first, second, *rest.entries[2:]))
        places = jnp.arange(self.n)
        return jnp.where(places == 0, first, jnp.where(places == 1, second, rest))

    def _head(self, v: Vector) -> tuple[Entry, Entry]:
        return (v[0], v[1]) if isinstance(v, Short) else (v[0], take(v, np.array(1)))

    def _e(self, model: Vector | None = None) -> Vector:
        """The unit vector at the middle of the cone."""
        head = select(self._is_rotated, (_ROOT_HALF, _ROOT_HALF), (1.0, 0.0))
        return self._with_head(*head, Short([0.0] * self.n) if isinstance(model, Short) else 0.0)

    def _reflect(self, s: Vector) -> Vector:
        """J s, with J = 2 e e' - I."""
        first, second = self._head(s)
        if isinstance(s, Short):
            return self._with_head(*select(self._is_rotated, (second, first), (first, -second)), -s)
        plain = jnp.where(jnp.arange(self.n) == 0, s, -s)
        return select(self._is_rotated, self._with_head(second, first, -s), plain)

    def _det(self, s: Vector) -> Scalar:
        return s @ self._reflect(s)

    def barrier(self, s: Vector) -> Scalar:
        return -jnp.log(self._det(s))

    def _central_point(self) -> Float[Array, " dim"]:
        return math.sqrt(2) * self._e()

    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        return (s[0] > 0) & (z[0] > 0) & (self._det(s) > 0) & (self._det(z) > 0)

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        first, second = self._head(v)
        is_left = (first != 0) & select(self._is_rotated, second != 0, True)
        return self._with_head(
            first, select(self._is_rotated, second, second * is_left), v * is_left
        )

    def _shadow(self, s: Vector, z: Vector) -> Vector:
        return -self._gradient(z)

    def _boost(self, w: Vector, units: Vector | None = None) -> Factor:
        """A factor of 2 w w' - J for det(w) = 1, in those units: one update of a diagonal.

        It is -J times the symmetric one, so it maps the cone to its negative.
        """
        base: Factor
        if isinstance(w, Short):
            rows = Short(Short(row) for row in np.eye(self.n).tolist())
            base = Dense(rows, rows)
            if units is not None:
                inverse = (1 / unit for unit in units)
                base = Dense(*(Short(map(operator.mul, rows, v)) for v in (inverse, units)))
        else:
            base = Diagonal(jnp.ones_like(w) if units is None else 1 / units)
        e = self._e(w)
        return base.updated(self._reflect(w + e) / -(1 + w @ e), w + e, -1.0)

    def _hessian_factor(self, s: Vector) -> Factor:
        size = jnp.sqrt(self._det(s))
        return self._boost(self._reflect(s) / size).times(math.sqrt(2) / size)

    def _scaling(self, s: Vector, z: Vector) -> Factor:
        """Nesterov and Todd's scaling."""
        s_size, z_size = jnp.sqrt(self._det(s)), jnp.sqrt(self._det(z))
        s, z = s / s_size, z / z_size
        w = (z + self._reflect(s)) / jnp.sqrt(2 + 2 * (s @ z))
        return self._boost(w).times(jnp.sqrt(z_size / s_size))

    def _correction(self, W: Factor, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Vector:
        """Mehrotra's term: the Jordan product of the scaled steps, divided by W s."""
        e, v, product = self._e(s), -W.mv(s), self._product(W.mv(ds), W.dual().mv(dz))
        head = product @ self._reflect(v) / self._det(v)
        rest = (product - v * head) / (v @ e)
        return rest + e * (head - rest @ e)

    def _boundary_rate(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Scalar:
        def rate(point: Vector, step: Vector) -> Scalar:
            det = self._det(point)
            mean = step @ self._reflect(point) / det
            return jnp.sqrt(jnp.maximum(mean**2 - self._det(step) / det, 0)) - mean

        return jnp.maximum(rate(s, ds), rate(z, dz))

    def _product(self, a: Vector, b: Vector) -> Vector:
        e = -self._e(a)  # the identity of the scaled space
        return e * (a @ b - 2 * (a @ e) * (b @ e)) + a * (b @ e) + b * (a @ e)

    def _spectrum(self, v: Vector) -> tuple[Scalar, Scalar, Vector]:
        """The eigenvalues that belong to (e + n) / 2 and (e - n) / 2, and n."""
        rest = (v - self._reflect(v)) * 0.5
        head, size = v @ self._e(v), jnp.sqrt(rest @ rest)
        return head + size, head - size, rest / (size + tiny())

    def _parts(self, v: Vector) -> tuple[Vector, Vector]:
        (high, low, n), e, zero = self._spectrum(v), self._e(v), v * jnp.zeros(())
        parts = (n + e) * (high / 2), (n - e) * (low / 2)
        return select(low >= 0, (v, zero), select(high <= 0, (zero, -v), parts))

    def _face(self, v: Vector, units: Vector, softness: Scalar) -> Face:
        (high, low, n), e = self._spectrum(v), self._e(v)
        least = epsilon() * (abs(high) + abs(low)) + tiny() ** 0.25
        s, z, stretch = jnp.maximum(high, least), jnp.maximum(-low, least), softness**0.5
        w = n * ((stretch - 1 / stretch) / 2) + e * ((stretch + 1 / stretch) / 2)
        W = self._boost(w, units).times(jnp.sqrt(z / s))
        return Face(W, (n + e) * 0.5**0.5, (n - e) * 0.5**0.5, jnp.sqrt(s * z) * stretch)

    def _part_in(self, subspace: Subspace, y: Vector) -> Vector:
        return subspace * (subspace @ y)

    def _automorphism(self, factors: Vector) -> Vector:
        first, second = self._head(factors)
        mean = jnp.sqrt(first * second)
        second, rest = select(self._is_rotated, (second, mean), (first, first))
        return self._with_head(
            first, second, Short([rest] * self.n) if isinstance(factors, Short) else rest
        )


class SecondOrder(_Lorentz):
    """`n` rows with s[0] >= norm(s[1:])."""

    _is_rotated = False

    def __init__(self, n: int) -> None:
        self.n = checked_size("SecondOrder", n, 1)


class RotatedSecondOrder(_Lorentz):
    """`n` rows with 2 s[0] s[1] >= norm(s[2:])^2, and s[0], s[1] >= 0."""

    _is_rotated = True

    def __init__(self, n: int) -> None:
        self.n = checked_size("RotatedSecondOrder", n, 2)


class Lorentz(_Lorentz):
    """Either of those, with lengths that may be symbols."""

    rotated: int = eqx.field(static=True)

    @property
    def _is_rotated(self) -> Truth:
        return is_positive(self.rotated)
