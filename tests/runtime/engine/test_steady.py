"""Work that is skipped since its inputs are as before gives the bits that it would have given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import on_engine
from hypothesis import given, settings
from hypothesis import strategies as st

import nsipm_jax as ns
from nsipm_jax._runtime.control import is_ahead, steady

CALLS = st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=2, max_size=6)


def in_stages(M, v):
    M = steady(M)
    S = jax.lax.while_loop(lambda S: S.sum() < 999, lambda S: S + M @ M.T * 9, jnp.eye(5))
    mask = steady(v > 0)
    return jnp.append(jnp.linalg.cholesky(S * mask * mask[:, None] + jnp.eye(5)).ravel(), S @ v)


@settings(max_examples=25)
@given(calls=CALLS, seed=st.integers(0, 9))
def test_each_call_and_each_lane_has_its_own_result(calls, seed):
    random = np.random.default_rng(seed)
    matrices, vectors = random.normal(size=(3, 5, 5)), random.normal(size=(3, 5))
    for first, second, size in calls:
        which = np.where(random.random((2, (2, 3, 19)[size])) < 0.9, [[first], [second]], 0)
        M, v = matrices[which[0]], vectors[which[1]] * random.uniform(1, 2, (which.shape[1], 5))
        np.testing.assert_allclose(ON_ENGINE(M, v), ON_XLA(M, v), rtol=1e-10, atol=1e-10)


ON_ENGINE, ON_XLA = jax.vmap(on_engine(in_stages)), jax.jit(jax.vmap(in_stages))


def test_lanes_that_wait_leave_their_loop_together():
    def passes(count):
        def step(carry):
            left, taken = carry
            return left - ~is_ahead(left == 1), taken + 1

        return jax.lax.while_loop(lambda carry: carry[0] > 0, step, (count, 0))[1]

    counts = jnp.array([1, 4, 0, 2, 3, 1, 1, 2, 2, 1, 0])
    assert on_engine(passes)(counts[3]) == 2
    assert jax.vmap(on_engine(passes))(counts).tolist() == [4, 4, 0, 4, 4, 4, 4, 4, 2, 2, 0]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@settings(max_examples=15)
@given(calls=CALLS)
def test_a_solve_does_not_depend_on_the_last(form, calls):
    random = np.random.default_rng(0)
    matrices = random.normal(size=(3, 12, 8)) * (random.random((12, 8)) < 0.4)
    matrices[1, 1], matrices[2] = 0, matrices[2] * 10.0 ** random.integers(-6, 6, (12, 1))
    bounds = [np.arange(12) * 1.0, np.r_[0, 0, np.inf, np.ones(9)], np.r_[0, 0, np.full(10, 1e9)]]
    costs, cones = random.normal(size=(3, 8)), [ns.Zero(2), ns.Nonnegative(10)]
    base = ns.Problem(costs[0], form(matrices[0]), bounds[0], cones, sp.eye_array(8))
    problems = [base.replace(A=matrices[i], b=bounds[j], c=costs[k]) for i, j, k in calls]
    for problem, found in zip(problems, list(map(ns.solve, problems)), strict=True):
        ns.solve(ns.Problem([1], [[-1]], [0], [ns.Nonnegative(1)]))  # which takes the memory
        np.testing.assert_equal(
            *(jax.tree.map(np.array, (v.x, v.z, v.status)) for v in (found, ns.solve(problem)))
        )
