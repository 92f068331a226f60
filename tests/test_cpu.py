"""The CPU's fast forms, against their twins in plain JAX."""

import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import python
from test_linalg import quasi_definite

import nsipm_jax as ns
from nsipm_jax._cpu import fusion, library
from nsipm_jax._linalg import dense, ldl, symbolic
from nsipm_jax._matrix import Pattern
from nsipm_jax._vectors import Short

needs_compiler = pytest.mark.skipif(
    not shutil.which("c++") or "NSIPM_NATIVE" in os.environ, reason="no native kernels"
)


def arrow(top, leaves):
    """Pivots of both signs that each touch most of a dense top."""
    random = np.random.default_rng(0)
    border = sp.random_array((top, leaves), density=0.9, rng=0)
    lower = sp.block_array([[sp.coo_array((leaves, leaves)), None], [border, np.tri(top, k=-1)]])
    lower = sp.coo_array(lower)
    lower.data = random.uniform(-1, 1, lower.nnz)
    signs = random.choice([1, -1], top + leaves)
    return lower, signs, signs * 50.0


def grid(side=40):
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    lower = sp.tril(sp.kronsum(line, line)).tocoo()
    return lower, np.ones(side**2, int), np.full(side**2, 4.5)


MATRICES = {
    "mixed": (quasi_definite, lambda plan: plan.top and len(plan.updates.targets)),
    "nested": (grid, lambda plan: np.sum(plan.updates.nested < plan.sparse) > 50),
    "narrow panel": (lambda: arrow(27, 300), lambda plan: len(plan.panel) == 300),
    "wide panel": (lambda: arrow(330, 1200), lambda plan: plan.top > 300 and len(plan.panel)),
}


@needs_compiler
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", MATRICES)
def test_the_native_factors_and_solves_are_those_of_jax(name, dtype):
    make, reaches_its_path = MATRICES[name]
    lower, signs, diagonal = make()
    plan = symbolic.analyse(lower.row, lower.col, signs > 0, signs, 2**30, native=True)
    assert library.is_available() and reaches_its_path(plan)
    entries, diagonal, floor = (v.astype(dtype) for v in (lower.data, diagonal, 1e-9 * signs))
    matrix, tol = ([entries[:9], entries[9:]], diagonal, floor), 3e3 * np.finfo(dtype).eps
    native, portable = (jax.jit(f)(plan, *matrix) for f in (ldl.factor, ldl._factor))
    for ours, theirs in zip(*map(jax.tree.leaves, (native, portable)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tol * np.max(abs(theirs), initial=0))
    rhs = np.random.default_rng(1).normal(size=len(signs)).astype(dtype)
    solve = jax.jit(ldl.solve).lower(plan, native, rhs)
    assert "nsipm_solve" in solve.as_text()
    x = np.array(solve.compile()(plan, native, rhs))
    np.testing.assert_allclose((lower + lower.T) @ x + diagonal * x, rhs, atol=10 * tol)


@needs_compiler
@pytest.mark.parametrize("entries", [0, 3, 1001])
def test_the_native_products(entries):
    A = sp.random_array((70, 50), density=entries / 3500, rng=0)
    matrix = Pattern(A.shape, np.stack(A.coords, 1)).empty().with_values(A.data)
    x, y = np.arange(50.0), np.arange(70.0)
    products = jax.jit(lambda M: (M.constant().mv(x), M.constant().rmv(y)))(matrix)
    np.testing.assert_allclose(np.concatenate(products), np.append(A @ x, y @ A), atol=1e-10)


@needs_compiler
@pytest.mark.parametrize("factor", [ldl.factor_dense, lambda H: jnp.linalg.cholesky(H).T])
def test_the_native_dense_solves(factor):
    B = np.random.default_rng(0).normal(size=(23, 30))
    x = jax.jit(lambda B: dense._solve(factor(dense._gram(B.T)), B[:, 0]))(B)
    np.testing.assert_allclose(B @ B.T @ x, B[:, 0], atol=1e-11)


SOLVE = """
import jax, numpy as np, scipy.sparse as sp, nsipm_jax as ns
from nsipm_jax._cpu.library import is_available
jax.config.update("jax_enable_x64", True)
A = sp.eye_array(40) + sp.eye_array(40, k=1)
solution = ns.solve(ns.Problem(-np.ones(40) @ A, A, np.ones(40), [ns.Nonnegative(40)]))
assert solution.status == ns.Status.optimal and abs(solution.objective + 40) < 1e-6
print(is_available())
"""


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_it_solves_without_a_working_compiler(compiler, tmp_path):
    result = python("-c", SOLVE, env={"CXX": compiler, "NSIPM_CACHE_DIR": str(tmp_path)})
    assert (result.stdout.strip(), result.stderr) == ("False", "")
    assert not list(tmp_path.iterdir())


@needs_compiler
def test_the_kernels_are_built_again_if_damaged_or_if_they_cannot_be_kept(tmp_path):
    script = "from nsipm_jax._cpu.library import is_available; assert is_available()"
    env = {"NSIPM_CACHE_DIR": str(tmp_path)}
    assert python("-c", script, env=env).returncode == 0
    (built,) = tmp_path.iterdir()
    built.write_bytes(b"damaged")
    assert python("-c", script, env={"NSIPM_CACHE_DIR": str(built)}).returncode == 0
    assert python("-c", script, env=env).returncode == 0 and built.stat().st_size > 1000


def test_an_export_for_cpus_is_plain_jax_and_gives_the_same_answer():
    A = -sp.eye_array(30, format="csr")[np.arange(30) % 3 != 1].T
    problem = ns.Problem(
        np.tile([-2.0, 1], 10), A, np.tile([0.0, 1, 0], 10), [ns.Exponential()] * 10
    )
    f = jax.jit(lambda c: ns.solve(problem.replace(c=c)).x)
    exported = jax.export.export(f, platforms=["cpu"])(problem.c)
    assert "@nsipm" not in exported.mlir_module()
    for x in (f(problem.c), exported.call(problem.c)):
        np.testing.assert_allclose(x, np.tile([np.log(2), 2], 10), atol=1e-7)


def test_a_fused_scaling_is_few_kernels_with_the_values_and_derivatives_of_vmap():
    cone, random = ns.Exponential(), np.random.default_rng(0)
    s, z = (Short(cone._central_point()[:, None] + random.uniform(0, 0.1, (3, 50))) for _ in "sz")

    def fused(s):
        return fusion.each(cone._scaling, 50, s, z)

    def plain(s):
        return jax.vmap(cone._scaling)(s, z)

    assert jax.jit(fused).lower(s).compile().as_text().count(" fusion(") <= 3
    for transform in (lambda f: f, lambda f: lambda s: jax.jvp(f, (s,), (z,))[1]):
        ours, theirs = (
            jnp.array(jax.tree.leaves(jax.jit(transform(f))(s))) for f in (fused, plain)
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
