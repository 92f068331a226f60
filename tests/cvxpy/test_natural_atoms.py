"""CVXPY's matrix atoms in their natural cones."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import definite
from optimality import spectral

from nsipm_jax.cvxpy import NSIPM, Layer


@pytest.mark.parametrize("lifts", [False, True])
def test_every_atom_takes_its_own_cone_unless_it_is_small_and_only_for_us(lifts, monkeypatch):
    if not lifts:
        monkeypatch.setattr("nsipm_jax.cvxpy._natural._MOST_LIFTED", {})
    random = np.random.default_rng(0)
    M, N = definite(random, 3), random.normal(size=(2, 3))
    (X, Y, Z), (U, V) = (
        (cp.Variable((3, 3), symmetric=True) for _ in range(3)),
        (cp.Variable((2, 3)) for _ in range(2)),
    )
    budget, bound = cp.trace(Z) <= 1, cp.sigma_max(U) <= 0.5
    cost = cp.trace(M @ X) - cp.log_det(X) + cp.trace(M @ Y) - cp.von_neumann_entr(Y)
    cost += (
        cp.quantum_rel_entr(M, Z)
        + cp.normNuc(V)
        + cp.sum_squares(U - N)
        + cp.sum_squares(V - N) / 2
    )
    problem = cp.Problem(cp.Minimize(cost), [budget, bound, V[0, 0] <= 9])
    problem.solve(solver=NSIPM())
    left, values, right = np.linalg.svd(N, full_matrices=False)
    for ours, exact in (
        (X, np.linalg.inv(M)),
        (Y, spectral(np.exp, -M - np.eye(3))),
        (Z, M / np.trace(M)),
        (U, left * np.minimum(values, 0.5) @ right),
        (V, left * np.maximum(values - 1, 0) @ right),
    ):
        np.testing.assert_allclose(ours.value, exact, atol=1e-6)
    assert budget.dual_value == pytest.approx(np.trace(M), 1e-6)
    assert bound.dual_value == pytest.approx(2 * np.maximum(values - 0.5, 0).sum(), 1e-6)
    assert bool(problem.get_problem_data(NSIPM())[0]["dims"].psd) == lifts
    assert len(problem.get_problem_data(cp.SCS)[0]["dims"].psd) >= 5


def test_small_matrices_and_means_need_no_trace(traces):
    X, x = cp.Variable((4, 4), symmetric=True), cp.Variable(4)
    gain = cp.log_det(X) + cp.geo_mean(x, [1, 2, 3, 4], approx=False)
    cp.Problem(cp.Maximize(gain), [cp.trace(X) <= 8, cp.sum(x) <= 10]).solve(solver=NSIPM())
    np.testing.assert_allclose([np.diag(X.value), x.value], [[2] * 4, [1, 2, 3, 4]], atol=1e-6)
    assert traces() == 0


def test_complex_matrices():
    M, X = definite(np.random.default_rng(0), 2, True), cp.Variable((2, 2), hermitian=True)
    gain = cp.von_neumann_entr(X) - cp.real(cp.trace(M @ X))
    cp.Problem(cp.Maximize(gain)).solve(solver=NSIPM())
    np.testing.assert_allclose(X.value, spectral(np.exp, -M - np.eye(2)), atol=1e-6)


def test_a_layer_has_the_derivative_of_the_inverse():
    X, S = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3))
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X))), [S], [X])
    M = definite(np.random.default_rng(0), 3)
    exact = jax.jacrev(lambda M: jnp.linalg.inv((M + M.T) / 2))(M)
    np.testing.assert_allclose(jax.jacrev(lambda M: layer(M)[0])(M), exact, atol=1e-6)
