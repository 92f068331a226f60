"""The GPU's kernels against JAX and the CPU engine. Without a GPU they run in an emulator."""

import gpu
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import on_kernels
from helpers import on_engine, quasi_definite
from primitives import CASES, assert_same, decompositions, expected, wild

from nsipm_jax._algebra.packed import _hermitian_eigh
from nsipm_jax._linalg.ldl import LDL

CPU, ITEMS = jax.devices("cpu")[0], 3
# The emulator takes long over these, and smaller cases run the same code.
SLOW = "large", "long", "panels", "wide", "library", "narrow", "transposed"


def run(f, *args):
    with on_kernels():
        return jax.device_get(jax.jit(lambda *args: f(*args))(*args))


def on_cpu(f, *args):
    with jax.default_device(CPU):
        return jax.device_get(f(*args))


def marked(names, are_quick):
    return [pytest.param(n, marks=[] if are_quick(n) else pytest.mark.long) for n in names]


@pytest.fixture(autouse=True)
def _nothing_else_runs(caplog):
    yield
    assert not [each.message for each in caplog.get_records("call") if each.name == "nsipm_jax"]


@pytest.mark.parametrize("name", marked(CASES, lambda name: not any(w in name for w in SLOW)))
def test_they_agree_with_jax(name):
    f, *draws = CASES[name]
    args = [draw(np.random.default_rng(k))[:ITEMS] for k, draw in enumerate(draws)]
    assert_same(run(jax.vmap(on_engine(f)), *args), on_cpu(expected, jax.jit(f), args))


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_so_does_a_whole_block_for_one_item(name):
    f, *draws = CASES[name]
    args = [draw(np.random.default_rng(k))[0] for k, draw in enumerate(draws)]
    assert_same(run(on_engine(f), *args), on_cpu(jax.jit(f), *args))


def test_a_quotient_and_a_root_are_rounded_correctly():
    random, info = np.random.default_rng(0), np.finfo(float)
    odd = [np.nan, np.inf, -np.inf, 0.0, -0.0, info.max, 1]
    a, b = (wild(400, share=0.2, odd=odd)(random) for _ in "ab")
    a, b = (
        np.where(abs(v) < 99, v * 10.0 ** random.integers(-140, 140, v.shape), v) for v in (a, b)
    )
    found = run(jax.vmap(on_engine(lambda a, b: (a / b, jnp.sqrt(a)))), a, b)
    with np.errstate(all="ignore"):
        for ours, right in zip(found, (a / b, np.sqrt(a)), strict=True):
            is_normal = ~((abs(right) < info.tiny) & (right != 0))
            np.testing.assert_array_equal(ours[is_normal], right[is_normal])
            np.testing.assert_array_equal(
                np.signbit(ours[right == 0]), np.signbit(right[right == 0])
            )


def test_decompositions_of_singular_and_unsound_matrices():
    x = np.stack([np.outer([1.0, 2, 0], [1, 1, 3]), np.zeros((3, 3)), np.diag([np.inf, 1, 1])])
    ours, right = run(jax.vmap(on_engine(decompositions)), x), on_cpu(decompositions, x[:2])
    assert_same([result[:2] for result in ours], right)
    assert all(np.isnan(result[2]).all() for result in ours)


def test_hermitian_matrices_have_their_eigenvectors():
    M = np.random.default_rng(0).normal(size=(ITEMS, 2, 5, 5, 2)) @ [1, 1j]
    M += M.mT.conj()
    values, parts = run(jax.vmap(on_engine(_hermitian_eigh.bind)), np.stack([M.real, M.imag], -1))
    vectors = parts @ [1, 1j]
    np.testing.assert_allclose(values, np.linalg.eigvalsh(M), atol=1e-13)
    np.testing.assert_allclose(vectors * values[..., None, :] @ vectors.mT.conj(), M, atol=1e-13)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_sparse_factorisation_agrees_with_the_cpus(batch):
    lower, signs, diagonal = quasi_definite()
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)

    def f(rhs):
        entries = [jnp.cos(rhs[0]) * lower.data]
        solved = ldl.solve(ldl.factor(entries, diagonal, 1e-9 * signs), rhs)
        return solved, ldl.pivots(entries, abs(diagonal) * 1e4)

    f = jax.vmap(on_engine(f)) if batch else on_engine(f)
    rhs = np.random.default_rng(0).normal(size=(*batch, len(signs)))
    assert_same(run(f, rhs), on_cpu(f, rhs))


@pytest.mark.parametrize(
    "name", marked(gpu.WORKLOADS | gpu.FAMILIES, {"entropy", "quadratic"}.__contains__)
)
def test_solves_and_gradients_agree_with_the_cpus_and_no_item_depends_on_another(name):
    workload = gpu.CASES[name]()
    f, Q = gpu.gradients(workload), np.random.default_rng(1).normal(size=(ITEMS, workload.n))
    ours, turned = run(f, Q), [v[::-1] for v in run(f, Q[::-1])]
    found = gpu.compared(ours, turned, on_cpu(jax.jit(f), Q))
    assert found["right"] and found["spread"] == 0, found
