"""A QR factorisation of WA, for when (WA)'(WA) is singular to working precision.

Near a degenerate solution of a matrix cone the condition of that product grows as 1 / mu^2, in too
many directions for refinement to mend. That of WA is only its root.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._algebra.factors import Form, has_form
from .._algebra.types import Flag, Rows
from .._algebra.vectors import epsilon
from .._runtime.symbolic import pieces, random
from .newton import NewtonSystem, Pair


class Orthogonal(NamedTuple):
    is_used: Flag
    Q: Float[Array, "m n"]
    R: Float[Array, "n n"]

    @staticmethod
    def if_needed(system: NewtonSystem, usual: Callable[[Pair], Pair]) -> "Orthogonal":
        """`usual` solves with the product's factors."""
        m, n = system.A.shape

        def factored() -> tuple[Array, Array]:
            WA = jax.vmap(system.W.mv, 1, 1)(system.A.to_dense()) * _weights(system)[:, None]
            shifts = jnp.eye(n) * jnp.sqrt(system.regularisation.shifts()[0])
            Q, R = jnp.linalg.qr(jnp.vstack([WA, shifts]))
            return pieces(Q, [m])[0], R

        is_needed = system.plan().affords_qr & ~(_condition(system, usual) < 1e-3 / epsilon())
        nothing = jnp.zeros((m, n)), jnp.zeros((n, n))
        return Orthogonal(is_needed, *jax.lax.cond(is_needed, factored, lambda: nothing))

    def substitute(self, system: NewtonSystem, rhs: Pair) -> Pair:
        weights = _weights(system)
        along = solve_triangular(self.R, rhs[0], trans="T") + (weights * rhs[1]) @ self.Q
        return solve_triangular(self.R, along), weights * (self.Q @ along - weights * rhs[1])


def _weights(system: NewtonSystem) -> Rows:
    """An equation is a heavy row."""
    is_equation = has_form(system.W.layout, Form.equality)
    return jax.lax.rsqrt(~is_equation + system.regularisation.shifts()[1])


def _condition(system: NewtonSystem, solve: Callable[[Pair], Pair]) -> Float[Array, ""]:
    """Roughly that of the product, once scaled to a unit diagonal."""
    rows, cols = (3**0.5 * random(size, seed) for seed, size in enumerate(system.A.shape))
    probe = system.A.rmv(system.W.rmv(rows)) * cols
    return jnp.abs(probe @ solve((probe, jnp.zeros_like(rows)))[0])
