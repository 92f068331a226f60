"""`NSIPM` under CVXPY's own tests, and what they leave out."""

import inspect

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers

from nsipm_jax.cvxpy import NSIPM

STANDARD = {
    f"{group}.{name}": getattr(cls, name)
    for group, cls in vars(solver_test_helpers).items()
    if group.startswith("StandardTest") and inspect.isclass(cls)
    for name in vars(cls)
    if name.startswith("test_") and "_mi_" not in name and name != "test_lp_7"  # that needs SDPA
}


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_standard_problems(name):
    STANDARD[name](solver=NSIPM())


def test_parameters_warm_starts_and_options():
    x, a, top = cp.Variable(2), cp.Parameter(2, value=[0.0, 1]), cp.Parameter(value=np.inf)
    y = cp.Variable(bounds=[0, top])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(y - 2) + 1), [a @ x >= 1])
    with jax.enable_x64(False):
        assert problem.solve(solver=NSIPM()) == pytest.approx(2)
        assert not jax.config.jax_enable_x64
        a.value, top.value = [3.0, 4], 1.0
        with jax.no_tracing(True):
            assert problem.solve(solver=NSIPM(), warm_start=False) == pytest.approx(2.04)
            cold = problem.solver_stats.num_iters
            problem.solve(solver=NSIPM(), warm_start=True)
            assert problem.solver_stats.num_iters < cold
            with pytest.warns(UserWarning, match="inaccurate"):
                problem.solve(solver=NSIPM(), max_steps=1)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats.iterations == 1
    with pytest.raises(ValueError, match="unknown option 'eps'"):
        problem.solve(solver=NSIPM(), eps=1e-3)


def test_a_geometric_program_with_its_table(capsys):
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Maximize(cp.prod(x)), [x[0] + 2 * x[1] <= 4])
    problem.solve(solver=NSIPM(), gp=True, verbose=True)
    np.testing.assert_allclose(x.value, [2, 1], atol=1e-6)
    assert "dual objective" in capsys.readouterr().out


@pytest.mark.parametrize("warm_start", [True, False])
def test_the_solver_takes_warm_start_itself(warm_start):
    x = cp.Variable(2)
    problem, counts = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1]), []
    for _ in range(2):
        assert problem.solve(solver=NSIPM(warm_start=warm_start)) == pytest.approx(2)
        counts.append(problem.solver_stats.num_iters)
    assert (counts[1] < counts[0]) == warm_start
