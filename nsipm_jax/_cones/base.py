"""What a cone must say of itself, and all that follows from its barrier."""

import abc
import numbers
from collections.abc import Callable, Hashable
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.factors import Factor, Form
from .._algebra.types import Flag, Number, Scalar
from .._algebra.vectors import Short, Vector

T = TypeVar("T")


class Cone(eqx.Module):
    """A closed convex cone with a logarithmically homogeneous barrier F.

    Methods act on one block: `s` is inside the cone, `z` inside its dual. Those that
    take a scaling W answer in the scaled space, where W s and W^-T z are comparable.
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of rows that the cone takes."""

    @property
    @abc.abstractmethod
    def degree(self) -> Number:
        """The barrier parameter nu."""

    @abc.abstractmethod
    def barrier(self, s: Vector) -> Scalar:
        """F(s)."""

    @property
    @abc.abstractmethod
    def _form(self) -> Form:
        """The kind of factor that its scalings are."""

    @abc.abstractmethod
    def _central_point(self) -> Float[Array, " dim"]:
        """The point with s = -F'(s)."""

    @abc.abstractmethod
    def _is_interior(self, s: Vector, z: Vector) -> Flag:
        """Whether s and z are both strictly inside."""

    @abc.abstractmethod
    def _shadow(self, s: Vector, z: Vector) -> Vector:
        """-F*'(z), the point whose gradient is -z. `s` is a hint."""

    @abc.abstractmethod
    def _hessian_factor(self, s: Vector) -> Factor:
        """R with R'R = F''(s), accurate where solving with F''(s) itself is not."""

    # How like cones are grouped.

    _is_self_dual: ClassVar[bool] = False
    # Whether a step within `_boundary_rate` must still be tested with `_is_interior`.
    _needs_search: ClassVar[bool] = True

    @property
    def _rank(self) -> int:
        """The most rank-one updates in a scaling of low-rank form."""
        return 0

    @property
    def _workspace(self) -> int:
        """The numbers that it holds at once, if far more than `dim`."""
        return 0

    @property
    def _factors(self) -> int:
        """Of a geometric mean that presolve may take apart."""
        return 0

    def _as_blocks(self) -> tuple["Cone", int]:
        """The cone as a number of copies of one block."""
        return self, 1

    def _group(self) -> Hashable:
        """Equal for blocks that can share a `vmap`, padded with zeros if need be."""
        leaves, structure = jax.tree.flatten(self)
        return structure, tuple(jnp.shape(leaf) for leaf in leaves)

    def _on_face(self, v: Vector, is_dual: Flag) -> Vector:
        """Zero the entries that must follow those which were zeroed in a point of the cone."""
        return v

    # Derivatives, by autodiff.

    def _gradient(self, s: Vector) -> Vector:
        return jax.grad(self.barrier)(s)

    def _hessian(self, s: Vector, u: Vector) -> Vector:
        """F''(s) u."""
        return along(self._gradient, u)(s)

    def _third(self, s: Vector, u: Vector, v: Vector) -> Vector:
        """F'''(s)[u, v]."""
        return along(along(self._gradient, u), v)(s)

    # What the methods ask of a pair (s, z).

    def _local_mu(self, s: Vector, z: Vector) -> Scalar:
        return s @ z / self.degree

    def _central_mu(self, s: Vector, z: Vector) -> Scalar:
        """The mu in z = -mu F'(s), for a pair that is centred."""
        # A fit shares the rounding error that F'(s) has near the boundary, so that the
        # error cancels in mu F''(s). With s'z / nu it would reach the derivative.
        gradient = self._gradient(s)
        fit, plain = -(z @ gradient) / (gradient @ gradient), self._local_mu(s, z)
        return jnp.where((plain < 4 * fit) & (fit < 4 * plain), fit, plain)

    def _misfit(self, s: Vector, z: Vector) -> Scalar:
        """The sine of the angle between z and -F'(s). A derivative puts one for the other."""
        gradient = self._gradient(s)
        rest = z - gradient * ((z @ gradient) / (gradient @ gradient))
        return jnp.sqrt((rest @ rest) / (z @ z))

    def _moving_shadow(self, s: Vector, z: Vector) -> Vector:
        """`_shadow`, with a derivative."""
        return self._shadow(s, z)

    def _shadow_mu(self, s: Vector, z: Vector) -> Scalar:
        """At least 1 / `_local_mu`, with equality only on the central path."""
        return -(self._shadow(s, z) @ self._gradient(s)) / self.degree

    def _may_be_interior(self, s: Vector, z: Vector) -> Flag:
        """`_is_interior`, or a cheaper test if `_shadow_mu` is NaN for what wrongly passes it."""
        return self._is_interior(s, z)

    def _boundary_rate(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Scalar | None:
        """One over the step to the boundary, as far as it is known without a search."""
        return None

    def _barrier_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        """W with W'W = mu F''(s)."""
        return self._hessian_factor(s).times(jnp.sqrt(mu))

    def _central_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        """The same for a pair that is centred, where z may have digits that s has lost."""
        return self._barrier_scaling(s, z, mu)

    def _conjugate_scaling(self, s: Vector, z: Vector, mu: Scalar) -> Factor:
        """W with W'W the inverse of mu F*''(z)."""
        return self._hessian_factor(self._shadow(s, z)).times(1 / jnp.sqrt(mu))

    def _potential(self, s: Vector, z: Vector) -> Scalar:
        """F(s) + F*(z) + nu."""
        return self.barrier(s) - self.barrier(self._shadow(s, z))

    def _scaling(self, s: Vector, z: Vector) -> Factor:
        """The BFGS primal-dual scaling: Dahl and Andersen's (47), as a product."""
        mu = self._local_mu(s, z)
        return self._with_secants(self._barrier_scaling(s, z, mu), s, z, self._shadow(s, z), mu)

    def _with_secants(self, W: Factor, s: Vector, z: Vector, shadow: Vector, mu: Scalar) -> Factor:
        """So that W'W maps s to z, and z's shadow to that of s."""
        delta_s, delta_z = s - shadow * mu, z + self._gradient(s) * mu
        # Either order gives (47). Rounding spoils the equation of the earlier update, and only this
        # one can bear that.
        return secant_update(secant_update(W, delta_s, delta_z, mu), s, z, mu)

    def _off_centre(self, W: Factor, s: Vector, z: Vector, mu: Scalar) -> Vector:
        """W^-T (z + mu F'(s)), the residual of the centrality condition."""
        return W.dual().mv(z + self._gradient(s) * mu)

    def _give(self, W: Factor, s: Vector, z: Vector, mu: Scalar, y: Vector, e: Vector) -> Vector:
        """The -W ds that keeps a pair centred, for y = W^-T dz and a change e in `_off_centre`.

        W is the `_central_scaling`. If that has no derivative, this must make up for it.
        """
        return y + e

    def _dual_give(self, W: Factor, s: Vector, mu: Scalar, y: Vector) -> Vector:
        """The inverse of `_give` in y."""
        return y

    def _correction(self, W: Factor, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Vector:
        """The third-order term eta of Dahl and Andersen's (56)."""
        inverse = self._hessian_factor(s).dual()
        u = inverse.rmv(inverse.mv(dz))
        if not isinstance(s, Short):
            return W.dual().mv(self._third(s, ds, u) * -0.5)
        # The entries of F'''[ds, u] cancel under W^-T only if they share their rounding
        # errors, and XLA computes each apart. So differentiate along each row instead.
        _, slope = jax.linearize(along(along(self.barrier, ds), u), s)
        return Short(slope(row) * -0.5 for row in W.dual().matrix)  # type: ignore[attr-defined]


def along(f: Callable[[Vector], T], direction: Vector) -> Callable[[Vector], T]:
    """The directional derivative of f."""
    return lambda at: jax.jvp(f, (at,), (direction,))[1]


def secant_update(W: Factor, step: Vector, change: Vector, mu: Scalar) -> Factor:
    """The factor of the BFGS update of W'W that maps `step` to `change`."""
    p, q = W.mv(step), W.dual().mv(change)
    # Near the central path both vectors are rounding error, and W is right already.
    sound = p @ q > jnp.sqrt(jnp.finfo(jnp.result_type(mu)).eps) * mu
    size, determinant = jnp.where(sound, p @ p, 1.0), jnp.where(sound, p @ q, 1.0)
    size, determinant = jnp.sqrt(size), jnp.sqrt(determinant / size)
    # Every entry of W must see the same rounded u and v. XLA repeats products in each
    # kernel that needs them, rounding differently, but never repeats a division.
    u = jax.tree.map(lambda entry: entry / jnp.where(sound, size, jnp.inf), p)
    v = jax.tree.map(lambda entry: entry / (size * determinant), q - p * determinant)
    return W.updated(u, v, determinant)


def checked_size(owner: str, size: object, least: int) -> int:
    if isinstance(size, bool) or not isinstance(size, numbers.Integral) or size < least:
        raise ValueError(
            f"the size of {owner} must be an integer of at least {least}, not {size!r}"
        )
    return int(size)


def checked_flag(owner: str, hermitian: object) -> bool:
    if not isinstance(hermitian, bool | np.bool_):
        raise TypeError(f"hermitian must be True or False in {owner}, not {hermitian!r}")
    return bool(hermitian)
