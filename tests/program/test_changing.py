"""Problems that change from solve to solve, by every way in."""

import gc

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers import assert_status

import nsipm_jax as ns
from nsipm_jax.cvxpy import NSIPM, Layer
from nsipm_jax.torch import CvxpyLayer


def box(y, top=1.0):
    """The projection of y on [0, top], which is its clipped value."""
    n = len(y)
    A, b = sp.vstack([-sp.eye_array(n), sp.eye_array(n)]), np.repeat([0, top], n)
    return ns.Problem(-y, A, b, [ns.Nonnegative(2 * n)], sp.eye_array(n))


def point(n):
    return np.resize([-1.0, 0.25, 2, 0.5], n)


def test_a_new_structure_is_not_traced_and_has_its_own_results(traces):
    for n in (7, 10, 12):
        y = point(n)
        solution = ns.solve(box(y))
        assert_status(box(y), solution, "optimal")
        assert solution.centred and solution.z.shape == (2 * n,)
        np.testing.assert_allclose(solution.x, y.clip(0, 1), atol=1e-7)
        slope = jax.grad(lambda y: ns.solve(box(y)).x.sum())(y)
        np.testing.assert_allclose(slope, (y > 0) & (y < 1), atol=1e-4)
        assert_status(box(y, -1.0), ns.solve(box(y, -1.0)), "primal_infeasible")
    assert traces() == 0


def test_solves_leave_nothing_behind():
    def alive(sizes):
        for n in sizes:
            ns.solve(box(point(n)))
        gc.collect()
        return len(jax.live_arrays())

    assert alive([8, 9, 10, 11]) >= alive([10, 11] * 5)


def test_solve_all_gives_each_its_own_solution_and_derivative(traces):
    def loss(ys):
        return sum(solution.x.sum() for solution in ns.solve_all(map(box, ys)))

    ys = [point(n) for n in (11, 7, 9, 7)]
    for gradient in jax.grad(loss), jax.jit(jax.grad(loss)):
        for y, slope in zip(ys, gradient(ys), strict=True):
            np.testing.assert_allclose(slope, (y > 0) & (y < 1), atol=1e-4)
    problems = [box(ys[0]), box(ys[1], -1.0), box(ys[2])]
    statuses = "optimal", "primal_infeasible", "optimal"
    for problem, solution, status in zip(problems, ns.solve_all(problems), statuses, strict=True):
        assert_status(problem, solution, status)
    assert traces() == 0


def test_solve_all_takes_any_mixture_and_warm_starts():
    standard = ns.StandardProblem([1.0, 2], np.ones((1, 2)), [1.0], [ns.Nonnegative(2)])
    problems = [box(point(9)), standard, box(point(10))]
    cold = ns.solve_all(problems)
    assert isinstance(cold[1], ns.StandardSolution)
    np.testing.assert_allclose(cold[1].x, [1, 0], atol=1e-7)
    warm = ns.solve_all(problems[::2], warm_start=cold[::2])
    assert all(a.iterations < b.iterations for a, b in zip(warm, cold[::2], strict=True))
    assert ns.solve_all([]) == []
    for wrong, error, message in (
        (lambda: ns.solve_all(problems[0]), TypeError, "a list"),
        (lambda: ns.solve_all([problems[0], 3]), TypeError, r"problems\[1\]"),
        (lambda: ns.solve_all(problems, warm_start=cold[:1]), ValueError, "3 solutions"),
        (lambda: ns.solve_all(problems, warm_start=cold[::-1]), ValueError, "shapes"),
    ):
        with pytest.raises(error, match=message):
            wrong()


def softmax(n, q):
    x = cp.Variable(n)
    return cp.Problem(cp.Maximize(q @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]), x


def test_cvxpy_and_both_layers_need_no_trace(traces):
    def layers(n):
        problem, x = softmax(n, q := cp.Parameter(n))
        logits = np.linspace(0, 1, n)
        truth = jax.jacobian(jax.nn.softmax)(logits)[0]
        layer = Layer(problem, [q], [x])
        np.testing.assert_allclose(jax.grad(lambda q: layer(q)[0][0])(logits), truth, atol=1e-6)
        if n > 5:
            tensor = torch.tensor(logits, requires_grad=True)
            CvxpyLayer(problem, [q], [x])(tensor)[0][0].backward()
            np.testing.assert_allclose(tensor.grad, truth, atol=1e-6)
            # An empty bin: its entropy is finite only if x is not below zero.
            plain, x = softmax(n, logits)
            plain = cp.Problem(plain.objective, [*plain.constraints, x[0] == 0])
            value = plain.solve(solver=NSIPM())
            assert value == pytest.approx(float(jax.nn.logsumexp(jnp.asarray(logits[1:]))))

    for n in (5, 8):
        layers(n)
    assert traces() == 0
