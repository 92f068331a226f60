"""A long geometric mean is solved as a tree, and nothing that the user sees depends on that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import nsipm_jax as ns

SIZE = 40
SHARES = np.random.default_rng(0).dirichlet([5] * SIZE)
PRICES = np.random.default_rng(1).uniform(0.5, 2, SIZE)


def budget(shares, prices, is_dual=False):
    """Maximise the mean of some goods that cost one in all, which gives shares / prices."""
    n, cone = len(prices), ns.GeneralizedPower(shares, 1)
    A = sp.vstack([sp.csr_array(np.append(prices, 0)[None]), -sp.eye_array(n + 1)])
    cones = [ns.Nonnegative(1), ns.Dual(cone) if is_dual else cone]
    return ns.Problem(-np.eye(1, n + 1, n)[0], A, np.eye(1, n + 2)[0], cones)


def test_a_mean_of_thousands():
    prices = np.random.default_rng(0).uniform(0.5, 2, 2000)
    solution = ns.solve(budget(np.full(2000, 1 / 2000), prices))
    assert solution.status == ns.Status.optimal
    np.testing.assert_allclose(solution.x[:-1], 1 / (2000 * prices), rtol=1e-5)


@pytest.mark.parametrize("is_dual", [False, True])
def test_the_solution_is_that_of_the_whole_cone_and_starts_another_solve(is_dual):
    problem = budget(SHARES, PRICES, is_dual)
    tree, whole = ns.solve(problem), ns.solve(problem, presolve=False)
    np.testing.assert_allclose(tree.x[:-1], SHARES / PRICES, rtol=1e-6)
    for name in "xsz":
        np.testing.assert_allclose(getattr(tree, name), getattr(whole, name), atol=1e-6)
    again = ns.solve(problem, warm_start=tree)
    assert again.status == ns.Status.optimal and again.iterations < tree.iterations / 2


def test_polishing_is_not_given_up_while_short_steps_lower_mu():
    """The whole dual cone reaches the tolerance far from the central path."""
    for shares in np.random.default_rng(0).dirichlet([5] * SIZE, 20):
        solution = ns.solve(budget(shares, PRICES, is_dual=True), presolve=False)
        assert solution.centred
        np.testing.assert_allclose(solution.x[:-1], shares / PRICES, rtol=1e-6)


def test_the_derivative_in_the_exponents():
    def goods(logits):
        return ns.solve(budget(jax.nn.softmax(logits), PRICES)).x[:-1]

    logits = jnp.log(SHARES)
    expected = jax.jacobian(jax.nn.softmax)(logits) / PRICES[:, None]
    np.testing.assert_allclose(jax.jacobian(goods)(logits), expected, atol=1e-6)
