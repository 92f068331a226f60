"""Solves, certificates and derivatives over every cone, with both linear solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_status, exponential_barrier, planted, relative_error
from hypothesis import example, given
from hypothesis import strategies as st

import nsipm_jax as ns

MIXES = {
    "symmetric": [
        ns.Nonnegative(3),
        ns.SecondOrder(5),
        ns.PSD(3),
        ns.Zero(1),
        ns.RotatedSecondOrder(3),
        ns.SecondOrder(7),
        ns.Dual(ns.Zero(1)),
    ],
    "three_dimensional": [ns.Power(0.3), ns.Exponential(), ns.Power(0.8), ns.Dual(ns.Power(0.6))],
    "general": [
        ns.GeneralizedPower([0.2, 0.3, 0.5], 2),
        *[ns.BarrierCone(exponential_barrier, [-1.0, 1.0, 1.0])] * 2,
    ],
    "natural": [
        ns.HermitianPSD(2),
        ns.RelativeEntropy(3),
        ns.Dual(ns.RelativeEntropy(2)),
        ns.Dual(ns.LogDet(2)),
        ns.QuantumEntropy(2),
        ns.SpectralNorm(2, 3),
        ns.QuantumRelativeEntropy(2),
    ],
}
pytestmark = pytest.mark.parametrize(
    ("mix", "sparse"),
    [
        *((mix, True) for mix in MIXES),
        ("symmetric", False),
        ("three_dimensional", False),
        pytest.param("general", False, marks=pytest.mark.long),
    ],
)


@functools.cache
def solve_with_tangent(mix, sparse):
    """One program serves every test of a mix."""

    def values(problem):
        solution = ns.solve(problem)
        return (solution.x, solution.s, solution.z, solution.objective), solution

    return jax.jit(lambda problem, change: jax.jvp(values, (problem,), (change,), has_aux=True))


def solve(mix, sparse, problem):
    return solve_with_tangent(mix, sparse)(problem, jax.tree.map(jnp.zeros_like, problem))[2]


def checkable(problem):
    """The same problem in cones that the independent check knows."""
    cones = [ns.Exponential() if isinstance(c, ns.BarrierCone) else c for c in problem.cones]
    return ns.Problem(problem.c, problem.A, problem.b, cones, problem.P)


@given(seed=st.integers(0, 10**6), off=st.sets(st.integers(0, 6), max_size=2))
def test_a_planted_optimum_is_found(mix, sparse, seed, off):
    off = [k for k in off if k < len(MIXES[mix])]
    problem, x = planted(MIXES[mix], seed, sparse=sparse, quadratic=True, off=off)
    solution = solve(mix, sparse, problem)
    assert_status(checkable(problem), solution, "optimal")
    assert solution.centred
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


@given(seed=st.integers(0, 10**6), status=st.sampled_from(["primal_infeasible", "dual_infeasible"]))
@example(seed=162, status="dual_infeasible")  # needs good shadows in the last natural cone
def test_a_planted_certificate_is_found(mix, sparse, seed, status):
    problem, _ = planted(MIXES[mix], seed, status, sparse=sparse, quadratic=True)
    assert_status(checkable(problem), solve(mix, sparse, problem), status)


@pytest.mark.parametrize("field", ["c", "b", "_A", "_P", "_groups"])
def test_derivatives_match_finite_differences(mix, sparse, field):
    problem, _ = planted(MIXES[mix], 0, sparse=sparse, quadratic=True)
    if not jax.tree.leaves(getattr(problem, field)):
        pytest.skip("these cones have no parameters")
    random, change = np.random.default_rng(1), jax.tree.map(jnp.zeros_like, problem)

    def direction(leaf):
        # Each cone's exponents must keep their sum.
        step = random.normal(size=leaf.shape)
        return (
            step - step.mean(axis=-1, keepdims=True)
            if field == "_groups" and leaf.ndim > 1
            else step
        )

    vars(change)[field] = jax.tree.map(
        lambda leaf: jnp.asarray(direction(leaf)), getattr(problem, field)
    )
    run, h = solve_with_tangent(mix, sparse), 1e-3

    def at(t):
        return run(jax.tree.map(lambda p, d: p + t * d, problem, change), change)[0]

    differences = jax.tree.map(
        lambda a, b, c, d: (8 * (b - c) - a + d) / (12 * h), *map(at, (2 * h, h, -h, -2 * h))
    )
    for tangent, difference in zip(run(problem, change)[1], differences, strict=True):
        assert relative_error(tangent, difference) < 1e-4
