"""Presolve and dualisation change the work, and nothing that the user sees."""

import jax
import numpy as np
import scipy.sparse as sp
from helpers import assert_status

import nsipm_jax as ns
from nsipm_jax._program import compiled


def stages(problem):
    pipeline = compiled.program_for(problem, None, True, False).analysis.pipeline
    return [name for name, stage in pipeline.stages.items() if stage.is_used]


def with_tangent(problem):
    """The solution, and its derivative beside a finite difference."""
    random = np.random.default_rng(0)
    change = jax.tree.map(lambda leaf: leaf * random.normal(size=leaf.shape), problem)
    run = jax.jit(lambda p: jax.jvp(ns.solve, (p,), (change,)))
    after, before = (
        run(jax.tree.map(lambda p, d, h=h: p + h * d, problem, change))[0] for h in (1e-4, -1e-4)
    )
    solution, tangent = run(problem)
    for name in "xsz":
        difference = (getattr(after, name) - getattr(before, name)) / 2e-4
        np.testing.assert_allclose(getattr(tangent, name), difference, atol=1e-3)
    return solution, run


def test_presolve_is_invisible():
    # (y0, y1, y2) is in the cone, with y0 = u + v, y1 = 2 and v = 0.5, and bounds on u.
    A = np.array(
        [
            [2.0, 0, 0, -2, -2],
            [0, 3, 0, 0, 0],
            [0, 0, 0, 0, 4],
            [0, 0, 0, 1, 0],
            [0, 0, 0, 2, 0],
            [0, 0, 0, 1, 1],
            *-np.eye(3, 5),
        ]
    )
    cones = [ns.Zero(3), ns.Nonnegative(3), ns.Exponential()]
    problem = ns.Problem([0.1, 0.2, 1, -3, 1], sp.coo_array(A), [0, 6, 2, 5, 1, 9, 0, 0, 0], cones)
    assert stages(problem) == ["Slacks", "FixedVariables", "Inequalities"]
    solution, run = with_tangent(problem)
    assert_status(problem, solution, "optimal")
    np.testing.assert_allclose(solution.x, [1, 2, 2 * np.exp(0.5), 0.5, 0.5], atol=1e-7)
    for change, status in (
        ({"b": [0, -6, 2, 5, 1, 9, 0, 0, 0]}, "primal_infeasible"),
        ({"c": [0, 0, 1, 3, 0]}, "dual_infeasible"),
    ):
        assert_status(problem.replace(**change), run(problem.replace(**change))[0], status)
    assert stages(problem.replace(A=problem._A.at[0].set(0))) == ["Inequalities"]


def test_a_matrix_variable_is_solved_through_the_dual():
    order, random = 7, np.random.default_rng(0)
    i, j = np.tril_indices(order)
    dim, trace = len(i), 1.0 * (i == j)
    A = sp.block_array(
        [
            [sp.coo_array(trace[None]), sp.eye_array(1)],
            [None, -sp.eye_array(1)],
            [-2 * sp.eye_array(dim), None],
        ]
    )
    b = np.concatenate([[1, 0], 0.1 * trace])
    problem = ns.Problem(
        np.append(random.normal(size=dim), 1), A, b, [ns.Zero(1), ns.Nonnegative(1), ns.PSD(order)]
    )
    assert stages(problem)[-1] == "Dualisation"
    solution, run = with_tangent(problem)
    assert_status(problem, solution, "optimal")
    infeasible = problem.replace(b=-b)
    assert_status(infeasible, run(infeasible)[0], "primal_infeasible")


def test_a_ray_meets_the_tolerance_after_its_cone_is_rotated_back():
    axis = np.eye(6)[0]
    for seed in range(50, 60):
        random = np.random.default_rng(seed)
        A, ray = random.normal(size=(6, 3)), random.normal(size=3)
        A -= np.outer(A @ ray + axis, ray) / (ray @ ray)
        problem = ns.Problem(-3 * ray, A, axis + random.normal(size=6) / 10, [ns.SecondOrder(6)])
        # Some of these lie just above the residual of an iterate.
        for tol in np.geomspace(1e-8, 1e-6, 30):
            assert ns.solve(problem, tol=tol).status == ns.Status.dual_infeasible
    assert "Rotation" in stages(problem)
