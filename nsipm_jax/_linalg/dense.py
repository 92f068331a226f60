"""The dense solver of the Newton system."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from .._algebra.factors import CONDENSED, BlockDiagonal, Blocks, Form
from .._algebra.matrix import Pattern, take
from .memory import BYTES_PER_ENTRY, require
from .multifrontal import rounding_margin
from .newton import NewtonSystem, Pair
from .solver import NewtonSolver

LU = tuple[Float[Array, "n n"], Int[Array, " n"]]  # by columns, and the order of the rows


def factor_dense(matrix: Float[Array, "n n"]) -> LU:
    """LU with row exchanges: it needs no signs, and survives what would stop Cholesky."""
    lu, _, permutation = jax.lax.linalg.lu(matrix.T)
    return lu.T, permutation


def solve_dense(factors: LU, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    # The transposes cancel LAPACK's column-major layout, which saves a copy a solve.
    lu, permutation = factors
    solve = functools.partial(jax.lax.linalg.triangular_solve, lu.T, left_side=True)
    x = solve(take(rhs, permutation)[:, None], lower=True, unit_diagonal=True)
    return solve(x, lower=False)[:, 0]


class _Factors(NamedTuple):
    reduced: LU | Float[Array, "n n"]  # or else the transpose of a Cholesky factor
    weights: Float[Array, " m"]  # of the rows that were eliminated, and zero for the equations


def _equalities(layout: tuple[Blocks, ...]) -> slice:
    return next((b.span for b in layout if b.form is Form.equality), slice(0, 0))


class DenseSolver(NewtonSolver):
    """Eliminates the cones' rows by a matrix product, and factors the rest densely.

    It is a lineax solver, for any symmetric quasi-definite operator.

    Args:
        memory_limit: A problem that would need more bytes is refused.
    """

    def analyse(self, P: Pattern | None, A: Pattern, layout: tuple[Blocks, ...]) -> None:
        (m, n), span = A.shape, _equalities(layout)
        require(3 * 8 * (m * n + (n + span.stop - span.start) ** 2), self.memory_limit)

    def _affords_qr(self, system: NewtonSystem) -> bool:
        m, n = system.A.shape
        has_matrices = any(blocks.form in CONDENSED for blocks in system.W.layout)
        return has_matrices and BYTES_PER_ENTRY * (m + n) * n < self.memory_limit

    def factor(self, system: NewtonSystem) -> _Factors:
        span, (primal, dual) = _equalities(system.W.layout), system.regularisation.shifts()
        weights = jax.lax.rsqrt(1 + dual).at[span].set(1)
        factors = (
            jax.vmap(lambda W, k: W.times(k))(W, weights[blocks.span])
            if blocks.form is Form.diagonal
            else W
            for W, blocks in zip(system.W.factors, system.W.layout, strict=True)
        )
        A = system.A.to_dense()
        columns = jax.vmap(BlockDiagonal(tuple(factors), system.W.layout).mv, 1)(A)
        equalities, cones = A[span], jnp.hstack([columns[:, : span.start], columns[:, span.stop :]])
        weights = weights**2 * ~system.W.is_equation
        H = cones @ cones.T + (0 if system.P is None else system.P.to_dense())
        margin = rounding_margin(H.dtype) * system.regularisation.factor
        H = H.at[np.diag_indices(len(H))].add(primal + margin * jnp.diag(H))
        # Cholesky is faster but can fail, so it needs a caller that can try again.
        if len(equalities) == 0 and system.regularisation.caution is not None:
            # The primitive leaves out a pass that would clear the unused triangle.
            return _Factors(jax.lax.linalg.cholesky_p.bind(H.T).T, weights)
        corner = -jnp.diag(dual[span])
        return _Factors(factor_dense(jnp.block([[H, equalities.T], [equalities, corner]])), weights)

    def substitute(self, system: NewtonSystem, factors: _Factors, rhs: Pair) -> Pair:
        # The items of a batch often share A, but never WA.
        (top, weights), (r_x, r_y), A, W = factors, rhs, system.A, system.W
        span = _equalities(W.layout)
        reduced = jnp.concatenate([r_x + A.rmv(W.rmv(r_y * weights)), r_y[span]])
        reduced = (
            solve_dense(top, reduced)
            if isinstance(top, tuple)
            else cho_solve((top.T, True), reduced)
        )
        x, multipliers = jnp.split(reduced, [len(r_x)])
        y = (W.mv(A.mv(x)) - r_y) * weights
        return x, jnp.concatenate([y[: span.start], multipliers, y[span.stop :]])
