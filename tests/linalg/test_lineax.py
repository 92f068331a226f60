"""Our solvers as lineax's, and lineax's as ours."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_status, planted, quasi_definite, relative_error

import nsipm_jax as ns

LOWER, _, DIAGONAL = quasi_definite()
MATRIX = (LOWER + LOWER.T).toarray() + np.diag(DIAGONAL)
OURS = {
    "dense": ns.DenseSolver(),
    "sparse": ns.SparseSolver(),
    "patterned": ns.SparseSolver(pattern=LOWER),
}


@pytest.mark.parametrize("name", OURS)
def test_ours_solve_and_differentiate_any_quasi_definite_operator(name):
    def solve(scale, rhs):
        def product(v):
            return tuple(jnp.split(scale * MATRIX @ jnp.concatenate(v), [556]))

        operator = lx.FunctionLinearOperator(product, jax.eval_shape(lambda: rhs))
        return jnp.concatenate(lx.linear_solve(operator, rhs, OURS[name]).value)

    rhs = np.random.default_rng(0).normal(size=len(MATRIX))
    x, pullback = jax.vjp(solve, 1.0, (rhs[:556], rhs[556:]))
    by_scale, by_rhs = pullback(rhs)
    assert relative_error(MATRIX @ x, rhs) < 1e-10
    assert relative_error(jnp.concatenate(by_rhs), x) < 1e-10
    assert by_scale == pytest.approx(-x @ rhs)


def test_a_pattern_must_fit_and_cover_the_operator():
    operator = lx.MatrixLinearOperator(jnp.array([[2.0, 1], [1, -3]]))
    with pytest.raises(ValueError, match="pattern has shape"):
        lx.linear_solve(operator, jnp.ones(2), OURS["patterned"])
    diagonal = ns.SparseSolver(pattern=sp.eye_array(2))
    assert (
        lx.linear_solve(operator, jnp.ones(2), diagonal, throw=False).result == lx.RESULTS.singular
    )


@pytest.mark.falls_back
@pytest.mark.parametrize(
    "solver",
    [lx.LU(), lx.Normal(lx.Cholesky()), lx.SVD(), lx.AutoLinearSolver(well_posed=True)],
    ids=lambda solver: type(solver).__name__,
)
def test_lineaxs_serve_even_with_a_repeated_equation(solver):
    problem, x = planted([ns.Zero(1), ns.Nonnegative(6)], 0, n=3, sparse=False, quadratic=True)
    A, b = np.vstack([problem.A[:1], problem.A]), np.append(problem.b[0], problem.b)
    problem = ns.Problem(problem.c, A, b, [ns.Zero(2), ns.Nonnegative(6)], problem.P)
    solution = ns.solve(problem, linear_solver=solver, presolve=False)
    assert_status(problem, solution, "optimal")
    np.testing.assert_allclose(solution.x, x, atol=1e-6)
