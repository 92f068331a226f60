"""The dense solver of the Newton system."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Integer

from .._algebra.factors import BlockDiagonal, Form, Layout, join, placed
from .._algebra.matrix import DenseMatrix, Pattern, diagonal, take, with_diagonal
from .._algebra.types import Rows, Truth
from .._algebra.vectors import both, negation, when
from .._runtime.symbolic import is_positive, pieces
from .memory import BYTES_PER_ENTRY, require
from .multifrontal import rounding_margin
from .newton import NewtonSystem, Pair
from .solver import NewtonSolver, Plan

LU = tuple[Float[Array, "n n"], Integer[Array, " n"]]  # by columns, and the order of the rows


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


def _gram(A: DenseMatrix, W: BlockDiagonal, weights: Rows) -> Float[Array, "n n"]:
    """(WA)'(WA) without the equations. The inequalities have those further weights."""
    total, scaled = jnp.zeros((A.shape[1],) * 2), W.mv(weights)
    if spans := [blocks.span for blocks in W.layout if blocks.form is Form.diagonal]:
        own = [b.part(scaled) if b.form is Form.diagonal else jnp.zeros(b.size) for b in W.layout]
        total = A.gram(join(own), spans[0].start, spans[-1].stop - spans[0].start)
    for factor, blocks in zip(W.factors, W.layout, strict=True):
        if blocks.form not in (Form.equality, Form.diagonal):
            rows = pieces(A.values, [blocks.start, blocks.size])[1]
            columns = jax.vmap(BlockDiagonal((factor,), placed([blocks])).mv, 1)(rows)
            total += columns @ columns.T
    return total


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
        A = system.A if isinstance(system.A, DenseMatrix) else DenseMatrix(system.A.to_dense())
        H, equations = _gram(A, system.W, weights), pieces(A.values, sizes)[1]
        H += 0 if system.P is None else system.P.to_dense()
        margin = rounding_margin(H.dtype) * system.regularisation.factor
        H = with_diagonal(H, primal + margin * diagonal(DenseMatrix(H)))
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
