"""Small weights, ties and free directions: a `centred` derivative is right, and easy ones are."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import nsipm_jax as ns
from nsipm_jax.cvxpy import Layer

WEIGHTS, PROMISE, EYE = 10.0 ** -np.arange(1, 10), 2e-3, np.eye


def assert_honest(solution, derivative, truth, is_easy):
    assert solution.status == ns.Status.optimal and (solution.centred or not is_easy)
    if solution.centred:
        np.testing.assert_allclose(derivative, truth, atol=PROMISE * max(1, np.abs(truth).max()))


NORMS = {  # the rows of A on (t, x), the cone, and the length of t
    "maximum": (np.c_[-np.ones(10), np.r_[EYE(5), -EYE(5)]], ns.Nonnegative(10), 1),
    "spectral": (-EYE(26), ns.SpectralNorm(5, 5), 1),
    "sum": (np.block([[-EYE(3), EYE(3)], [-EYE(3), -EYE(3)]]), ns.Nonnegative(6), 3),
    "absolute": (np.array([[-1.0, 1], [-1, -1]]), ns.Nonnegative(2), 1),
}


def proximal(norm, y, weight):
    """Minimises weight sum(t) + |x - y|^2 / 2, where t bounds that norm of x."""
    A, cone, k = NORMS[norm]
    c, P = jnp.append(jnp.full(k, weight), -y), np.diag(1.0 * (np.arange(A.shape[1]) >= k))
    solution = ns.solve(ns.Problem(c, A, np.zeros(len(A)), [cone], P))
    return solution.x[k:], solution


@functools.cache
def slopes(norm):
    """In y and in the weight, with the solution."""
    return jax.jit(jax.jacfwd(functools.partial(proximal, norm), (0, 1), has_aux=True))


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_tie_under_a_small_weight(weight):
    (by_y, _), solution = slopes("maximum")(np.ones(5), weight)
    assert_honest(solution, by_y, np.full((5, 5), 0.2), is_easy=weight > 5e-8)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_tie_in_a_curved_cone(weight):
    y, transpose = EYE(5).ravel(), EYE(25).reshape(5, 5, 25).swapaxes(0, 1).reshape(25, 25)
    (by_y, _), solution = slopes("spectral")(y, weight)
    truth = np.outer(y, y) / 5 + (EYE(25) - transpose) / 2 * (1 - weight / 5)
    assert_honest(solution, by_y, truth, is_easy=weight > 5e-7)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_zero_under_a_small_weight(weight):
    (by_y, _), solution = slopes("sum")(np.array([1, 0.5, 0]), weight)
    assert_honest(solution, by_y, np.diag([1.0, 1, 0]), is_easy=weight > 5e-8)


def test_a_zero_under_no_weight_is_flagged():
    """x = y has a slope of one there, and the limit of small weights has none."""
    assert not slopes("sum")(np.array([1, 0.5, 0]), 0.0)[1].centred
    assert slopes("sum")(np.array([1, 0.5, 0.2]), 0.0)[1].centred


@pytest.mark.parametrize("weight", [0.0, *10.0 ** -np.arange(1, 17)])
def test_the_derivative_in_a_small_weight(weight):
    (_, by_weight), solution = slopes("absolute")(np.ones(1), weight)
    assert_honest(solution, by_weight, -np.ones(1), is_easy=weight == 0 or weight > 5e-10)


@pytest.mark.parametrize("weight", [0.0, 1e-12, 1e-7, 0.1])
def test_a_solve_has_one_value_with_and_without_differentiation(weight):
    def solve(y):
        return proximal("absolute", y, weight)[1]

    plain, differentiated = solve(np.ones(1)), jax.jvp(solve, (np.ones(1),), (np.ones(1),))[0]
    jax.tree.map(np.testing.assert_array_equal, plain, differentiated)


def with_solution(layer):
    def solve(*parameters):
        (x,), solution = layer.solve(*parameters)
        return x, solution

    return solve


def test_a_lasso_in_its_weight():
    random = np.random.default_rng(0)
    A, b, x, w = (
        random.normal(size=(30, 8)),
        random.normal(size=30),
        cp.Variable(8),
        cp.Parameter(nonneg=True),
    )
    layer = Layer(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + w * cp.norm1(x))), [w], [x]
    )
    slope = jax.jit(jax.jacrev(with_solution(layer), has_aux=True))
    truth = -np.linalg.solve(A.T @ A, np.sign(np.linalg.lstsq(A, b)[0]))
    for weight in WEIGHTS[3:]:
        found, solution = slope(weight)
        assert_honest(solution, found, truth, is_easy=True)


def transport_slope(C, p, q, weight, dp):
    """By damped Newton steps on the dual, as the weight falls."""
    potentials, n = np.zeros(2 * len(p)), len(p)

    def response(weight, rhs):
        X = np.exp((potentials[:n, None] + potentials[n:] - C) / weight)
        hessian = np.block([[np.diag(X.sum(1)), X], [X.T, np.diag(X.sum(0))]])
        return X, np.linalg.lstsq(hessian, rhs(X), 1e-15)[0]

    for level in np.repeat(np.geomspace(1, weight, 30), 20):
        potentials[:n] = level * (np.log(p) - logsumexp((potentials[n:] - C) / level, 1))
        step = response(level, lambda X: np.r_[p - X.sum(1), q - X.sum(0)])[1]
        potentials += level * step / max(1, np.abs(step).max())
    X, step = response(weight, lambda _: np.r_[dp, 0 * dp])
    return X * (step[:n, None] + step[n:])


def test_entropic_transport_in_its_margins():
    X, C, p, q = cp.Variable((6, 6)), cp.Parameter((6, 6)), cp.Parameter(6), cp.Parameter(6)
    objective = cp.Minimize(cp.sum(cp.multiply(C, X)) - 0.005 * cp.sum(cp.entr(X)))
    solve = with_solution(
        Layer(cp.Problem(objective, [cp.sum(X, 1) == p, cp.sum(X, 0) == q]), [C, p, q], [X])
    )

    @jax.jit
    def slope(C, p, q, dp):
        return jax.jvp(lambda p: solve(C, p, q), (p,), (dp,), has_aux=True)[1:]

    for seed in range(8):
        random, is_even = np.random.default_rng(seed), seed % 2 == 0
        cost, dp = random.random((6, 6)), np.diff(random.normal(size=5), prepend=0, append=0)
        # Even margins give a plan that is nearly a permutation, and nearly has no derivative.
        margins = np.full((2, 6), 1 / 6) if is_even else random.dirichlet([5] * 6, 2)
        found, solution = slope(cost, *margins, dp)
        assert_honest(solution, found, transport_slope(cost, *margins, 0.005, dp), not is_even)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_fitted_values_along_a_free_direction(differentiate, is_bounded):
    random = np.random.default_rng(0)
    A = np.c_[np.ones(12), np.repeat(EYE(3), 4, 0), random.normal(size=12)]
    x, y = cp.Variable(5), cp.Parameter(12)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y)), [x[4] >= -100] * is_bounded)
    layer = Layer(problem, [y], [x])

    def fitted(y):
        (x,), solution = layer.solve(y)
        return A @ x, solution

    slope = jax.jit(differentiate(fitted, has_aux=True))
    results = [slope(target) for target in random.normal(size=(200, 12))]
    for found, solution in results:
        assert solution.status == ns.Status.optimal
        np.testing.assert_allclose(found, A @ np.linalg.pinv(A), atol=PROMISE)
    # x has no derivative, which a probe misses only if its change happens to be consistent.
    assert sum(solution.centred for _, solution in results) <= 1


def test_a_solution_that_is_not_unique_is_flagged_in_few_steps():
    cones = [ns.Zero(1), ns.Nonnegative(3)]
    simplex = ns.Problem(np.zeros(3), np.r_[np.ones((1, 3)), -EYE(3)], [1, 0, 0, 0], cones)
    for c, is_unique in (([0, 0, 0], False), ([1, 1, 2], False), ([1, 2, 2], True)):
        solution = ns.solve(simplex.replace(c=np.array(c, float)))
        assert solution.centred == is_unique and solution.centring_steps <= 6


def test_the_auxiliary_variables_of_a_loose_constraint_need_not_be_unique():
    x, y = cp.Variable(3), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm1(x) <= 10]), [y], [x])
    found, solution = jax.jacfwd(with_solution(layer), has_aux=True)(np.array([1.0, -2, 0]))
    assert_honest(solution, found, EYE(3), is_easy=True)
