"""Common problems need no trace and no compilation, and no answer depends on earlier ones."""

import logging

import jax
import numpy as np
from helpers import assert_status, exponential_barrier, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from tracing import Traces, afresh, forget_programs

import nsipm_jax as ns

SIZES, TRACES = st.sampled_from([1, 1, 2, 3, 4, 5, 9]), Traces()
LINEAR = st.builds(ns.Zero, st.integers(0, 1)) | st.builds(ns.Nonnegative, SIZES)
CURVED = st.builds(ns.SecondOrder, SIZES.map(lambda n: n + 1)) | st.sampled_from(
    [ns.Exponential(), ns.Power(0.3), ns.RotatedSecondOrder(3), ns.RotatedSecondOrder(20)]
)


@st.composite
def problems(draw, cones=LINEAR | CURVED):
    listed = [ns.Nonnegative(1), *draw(st.lists(cones, max_size=4))]
    n = draw(st.integers(1, sum(cone.dim for cone in listed)))
    sparse, quadratic, seed = draw(st.booleans()), draw(st.booleans()), draw(st.integers(0, 999))
    return planted(listed, seed, n=n, sparse=sparse, quadratic=quadratic)[0]


def answer(problem):
    def objective(c):
        solution = ns.solve(problem.replace(c=c))
        return solution.objective, solution

    slope, solution = jax.grad(objective, has_aux=True)(problem.c)
    return solution, slope


def bits(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


@settings(max_examples=60)
@given(problems())
def test_common_problems_and_their_derivatives_need_no_trace(problem):
    before = TRACES.count
    solution, slope = answer(problem)
    assert_status(problem, solution, "optimal")
    _, change = jax.jvp(
        lambda b: ns.solve(problem.replace(b=b)).objective, [problem.b], [problem.b]
    )
    batch = jax.vmap(lambda c: ns.solve(problem.replace(c=c)))(np.stack([problem.c] * 3))
    assert TRACES.count == before and (batch.status == ns.Status.optimal).all()
    if solution.centred:
        np.testing.assert_allclose(slope, solution.x, rtol=2e-3, atol=2e-3)
        np.testing.assert_allclose(change, -solution.z @ problem.b, rtol=2e-3, atol=2e-3)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.booleans())
def test_nor_does_a_sparse_problem_with_a_few_orders_of_matrices(orders, quadratic):
    before, cones = TRACES.count, [ns.Zero(1), ns.Exponential(), *map(ns.PSD, orders)]
    problem, _ = planted(cones, sum(orders), n=3, sparse=True, quadratic=quadratic)
    assert_status(problem, ns.solve(problem), "optimal")
    assert TRACES.count == before


@given(problems(), st.lists(problems(), max_size=3))
def test_an_answer_has_the_same_bits_whatever_was_solved_before(problem, others):
    forget_programs()
    alone = bits(answer(problem))
    forget_programs()
    for other in *others, problem.replace(c=-problem.c):
        answer(other)
    assert bits(answer(problem)) == alone


def test_so_has_one_with_ties_whose_known_zeros_moved():
    def problem(column):
        A = np.vstack([np.ones((1, 60)), -np.eye(60)])
        A[0, column] = 0
        return ns.Problem(np.arange(60) % 2, A, np.eye(61)[0], [ns.Zero(1), ns.Nonnegative(60)])

    forget_programs()
    alone = bits(ns.solve(problem(1)))
    forget_programs()
    ns.solve(problem(3))
    assert bits(ns.solve(problem(1))) == alone


def test_a_barrier_is_traced_once_for_any_number_of_blocks(traces):
    cone = ns.BarrierCone(exponential_barrier, [-1.0, 1, 1])
    with afresh():
        for count in 2, 1, 5:
            problem, x = planted([ns.Nonnegative(count), *[cone] * count], count, quadratic=True)
            np.testing.assert_allclose(ns.solve(problem).x, x, atol=1e-6)
    assert traces() == 1


def test_nothing_is_compiled_outside_jit(caplog):
    problem, _ = planted([ns.Zero(1), ns.Nonnegative(23), ns.Exponential()], 0, n=13)
    given = problem.c, problem.A, problem.b, problem.cones
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        solution = ns.solve(ns.Problem(*given))
        ns.solve(problem, warm_start=solution, polish=False, time_limit=9)
        ns.solve_qp(np.eye(19), np.ones(19), lb=0)
        assert "Compiling" not in caplog.text
        jax.jit(lambda v: v + 1)(1)
        assert "Compiling" in caplog.text
    caplog.clear()
