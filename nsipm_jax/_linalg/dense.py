"""The dense solver of the Newton system."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from .._algebra.factors import BlockDiagonal, Form, Layout, placed
from .._algebra.matrix import DenseMatrix, Pattern, add_at, diagonal, diagonal_cells, take
from .._algebra.types import Truth
from .._algebra.vectors import both, negation, when
from .._runtime.symbolic import is_positive, pieces
from .memory import BYTES_PER_ENTRY, require
from .multifrontal import rounding_margin
from .newton import NewtonSystem, Pair
from .solver import NewtonSolver, Plan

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
    reduced: LU  # or else it begins with the transpose of a Cholesky factor
    weights: Float[Array, " m"]  # of the rows that were eliminated, and zero for the equations


def _equations(layout: Layout) -> tuple[int, int]:
    """The rows before them, and their number."""
    return next(((b.start, b.count) for b in layout if b.form is Form.equality), (0, 0))


def _takes_cholesky(system: NewtonSystem) -> Truth:
    """It is faster but can fail, so it needs a caller that can try again."""
    has_equations = is_positive(_equations(system.W.layout)[1])
    return both(system.regularisation.caution is not None, negation(has_equations))


class DenseSolver(NewtonSolver):
    """Eliminates the cones' rows by a matrix product, and factors the rest densely.

    It is a lineax solver, for any symmetric quasi-definite operator.

    Args:
        memory_limit: A problem that would need more bytes is refused.
    """

    def analyse(self, P: Pattern | None, A: Pattern, layout: Layout) -> Plan:
        m, n = A.shape
        require(3 * 8 * (m * n + (n + _equations(layout)[1]) ** 2), self.memory_limit)
        return Plan(bool(BYTES_PER_ENTRY * (m + n) * n < self.memory_limit))

    def factor(self, system: NewtonSystem) -> _Factors:
        sizes, (primal, dual) = _equations(system.W.layout), system.regularisation.shifts()
        weights = jnp.where(system.W.is_equation, 1, jax.lax.rsqrt(1 + dual))
        A, groups = system.A.to_dense(), zip(system.W.factors, system.W.layout, strict=True)
        equations = pieces(A, sizes)[1]
        H = jnp.zeros((primal.size,) * 2) if system.P is None else system.P.to_dense()
        for W, blocks in groups:
            rows = jax.lax.slice_in_dim(A, blocks.span.start, blocks.span.stop)
            if blocks.form is Form.diagonal:
                WA = rows * blocks.part(system.W.mv(weights))[:, None]
            elif blocks.form is not Form.equality:
                WA = jax.vmap(BlockDiagonal((W,), placed([blocks])).mv, 1)(rows).T
            else:
                continue
            H += WA.T @ WA
        margin = rounding_margin(H.dtype) * system.regularisation.factor
        shifts = primal + margin * diagonal(DenseMatrix(H))
        H = add_at(H.ravel(), diagonal_cells(primal.size), shifts).reshape(H.shape)
        corner = -jnp.eye(sizes[1]) * pieces(dual, sizes)[1]
        K = jnp.vstack([jnp.hstack([H, equations.T]), jnp.hstack([equations, corner])])

        def cholesky() -> LU:
            # The primitive leaves out a pass that would clear the unused triangle.
            return jax.lax.linalg.cholesky_p.bind(K.T).T, jnp.zeros(K.shape[0], jnp.int32)

        reduced = when(_takes_cholesky(system), cholesky, lambda: factor_dense(K))
        return _Factors(reduced, weights**2 * ~system.W.is_equation)

    def substitute(self, system: NewtonSystem, factors: _Factors, rhs: Pair) -> Pair:
        # The items of a batch often share A, but never WA.
        (top, weights), (r_x, r_y), A, W = factors, rhs, system.A, system.W
        sizes = _equations(W.layout)
        reduced = jnp.concatenate([r_x + A.rmv(W.rmv(r_y * weights)), pieces(r_y, sizes)[1]])
        reduced = when(
            _takes_cholesky(system),
            lambda: cho_solve((top[0].T, True), reduced),
            lambda: solve_dense(top, reduced),
        )
        x, multipliers = pieces(reduced, [r_x.size])
        before, _, after = pieces((W.mv(A.mv(x)) - r_y) * weights, sizes)
        return x, jnp.concatenate([before, multipliers, after])
