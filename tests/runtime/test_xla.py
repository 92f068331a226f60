"""What the compiled programs hold, and where they can run."""

import re
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import python, softmax_cost, softmax_problem

import nsipm_jax as ns


@pytest.mark.parametrize("solver", [ns.DenseSolver(), ns.SparseSolver()], ids=["dense", "sparse"])
def test_the_solve_and_its_gradient_export_for_cuda_without_callbacks(solver):
    problem = softmax_problem(30)

    def loss(q):
        return ns.solve(problem.replace(c=softmax_cost(q)), linear_solver=solver).x[0]

    for f in (loss, jax.vmap(jax.grad(loss))):
        q = np.zeros(30 if f is loss else (4, 30))
        text = jax.export.export(jax.jit(f), platforms=["cuda"])(q).mlir_module()
        calls = re.findall(r"custom_call @(\w+)", text)
        assert "stablehlo.while" in text and all(call.startswith("cu") for call in calls)


def test_the_programs_size_does_not_depend_on_the_number_of_cones():
    def size(k):
        cones = [ns.Power(alpha) for alpha in np.linspace(0.1, 0.9, k)]
        problem = ns.Problem(np.ones(3 * k), -sp.eye_array(3 * k), np.ones(3 * k), cones)
        return (
            jax.export.export(jax.jit(lambda c: ns.solve(problem.replace(c=c)).x))(problem.c)
            .mlir_module()
            .count(" = ")
        )

    assert size(5000) == size(10000)


def test_the_cpu_kernels_become_native_loops_that_copy_no_buffer():
    # If a new XLA fails this, the sparse solver is still right, but far slower.
    script = r"""
import re, jax, numpy as np
from helpers import quasi_definite
from nsipm_jax._linalg import elimination, symbolic, tables
jax.config.update("jax_enable_x64", True)
lower, signs, diagonal = quasi_definite()
def solve(plan, entries, diagonal):
    factors = elimination.factor(plan, [entries], diagonal, 1e-9 * signs)
    return elimination.solve(plan, factors, diagonal)
for tables._LONGEST_TAPE in 10**9, 0:
    plan = tables.tabulate(symbolic.analyse(lower.row, lower.col, signs > 0, signs, 2**30))
    text = jax.jit(solve).lower(plan, lower.data, diagonal).compile().as_text()
    bodies = dict(re.findall(r"^%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    loops = [bodies[name] for name in re.findall(r"body=%([\w.-]+)", text)]
    assert not any(re.search(r"\[\d\d+\]\S* copy\(", body) for body in loops)
    assert text.count("xla_cpu_small_call") >= 4
"""
    result = python("-c", script, env={"XLA_FLAGS": "", "PYTHONPATH": ":".join(sys.path)})
    assert result.returncode == 0, result.stderr
