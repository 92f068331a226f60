"""Problems that differ get programs of their own, and the last check catches what gets past."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from boundaries import exponential_barrier, infinity_norm_barrier
from hypothesis import given, settings
from hypothesis import strategies as st

import nsipm_jax as ns
from nsipm_jax._cones.grouping import Grouping
from nsipm_jax._prepare.arrange import Arrangement
from nsipm_jax._program import way_back
from nsipm_jax._runtime.symbolic import sized

CONES = [
    ns.Zero(3),
    ns.Nonnegative(3),
    ns.Nonnegative(1),
    ns.Dual(ns.Zero(3)),
    ns.SecondOrder(3),
    ns.SecondOrder(4),
    ns.RotatedSecondOrder(3),
    ns.Exponential(),
    ns.Dual(ns.Exponential()),
    ns.Power(0.5),
    ns.PSD(2),
    ns.HermitianPSD(2),
    ns.SpectralNorm(1, 2),
    ns.SpectralNorm(2, 1),
    ns.RelativeEntropy(1),
    ns.LogDet(1),
    ns.QuantumEntropy(1),
    ns.GeneralizedPower([0.5, 0.5], 1),
    ns.GeneralizedPower([0.2, 0.3, 0.5], 1),
    ns.GeneralizedPower([0.5, 0.5], 2),
    ns.BarrierCone(exponential_barrier, [-1.0, 1, 1]),
    ns.BarrierCone(infinity_norm_barrier, [1.0, 0, 0]),
    ns.BarrierCone(infinity_norm_barrier, [1.0, 0, 0, 0]),
]
PATTERNS = {"dense": np.asarray, "full": sp.coo_array, "upper": sp.triu, "lower": sp.tril}


def structure(cones, A, P, negated):
    cones = [CONES[k] for k in cones]
    m = sum(cone.dim for cone in cones)
    P = {"none": None, "dense": np.eye(2), "diagonal": sp.eye_array(2)}[P]
    A = PATTERNS[A](np.ones((m, 2)))
    return ns.Problem(np.ones(2), A, np.ones(m), cones, P, negated=negated)._structure


@settings(max_examples=60)
@given(data=st.data())
def test_problems_that_differ_in_anything_static_share_no_program(data):
    kinds = st.lists(st.sampled_from(range(len(CONES))), min_size=2, max_size=4)
    choices = {
        "cones": kinds,
        "A": st.sampled_from(["dense", "upper", "lower"]),
        "P": st.sampled_from(["none", "dense", "diagonal"]),
        "negated": st.booleans(),
    }
    first = data.draw(st.fixed_dictionaries(choices))
    others = [first | {name: data.draw(choice)} for name, choice in choices.items()]
    others.append(first | {"cones": data.draw(st.permutations(first["cones"]))})
    for other in others:
        assert (structure(**first) == structure(**other)) == (first == other)


@pytest.mark.parametrize("kinds", [(17, 18), (21, 22)], ids=["power", "barrier"])
def test_the_order_of_cones_that_differ_only_in_size_counts(kinds):
    a, b = kinds
    assert structure([a, b, a], "dense", "none", False) != structure(
        [a, a, b], "dense", "none", False
    )


def projection(sizes):
    """Of a point outside them, on generalised power cones with that many weights."""
    cones = [ns.GeneralizedPower(np.full(size, 1 / size), 1) for size in sizes]
    y = np.random.default_rng(0).normal(size=10)
    return ns.solve(ns.Problem(-y, -np.eye(10), np.zeros(10), cones, np.eye(10)), polish=False)


def test_cones_in_another_order_are_solved_in_that_order():
    for sizes in ((2, 3, 2), (2, 2, 3)):
        solution = projection(sizes)
        assert solution.status == ns.Status.optimal
        for block in np.split(solution.x, np.cumsum(np.add(sizes, 1))[:-1]):
            assert np.prod(block[:-1]) ** (1 / (len(block) - 1)) >= abs(block[-1]) - 1e-8


def test_a_faulty_key_gives_no_false_claim(monkeypatch, fresh):
    monkeypatch.setattr(Grouping, "identity", property(lambda grouping: grouping.layout))
    assert projection((2, 3, 2)).status == ns.Status.optimal
    assert projection((2, 2, 3)).status == ns.Status.stalled


def test_nor_does_a_faulty_permutation(monkeypatch, fresh):
    leave = Arrangement.leave
    monkeypatch.setattr(
        Arrangement,
        "leave",
        lambda self, *args: leave(
            self._replace(target=sized(self, stated=self.statement.A.shape[0]).target[::-1]), *args
        ),
    )
    problem = ns.Problem(-np.array([1.0, 2]), np.eye(2), [1, 3], [ns.Nonnegative(2)])
    assert ns.solve(problem, polish=False).status == ns.Status.stalled


def test_a_result_that_overflows_its_type_is_no_solution():
    problem = ns.Problem(-np.ones(2, np.float16), np.eye(2), [1.0, 1], [ns.Nonnegative(2)])
    for bounds, fits in (([1e6, 1e5], False), ([4e4, 4e4], False), ([1e3 / 3, 1e-6], True)):
        solution = ns.solve(problem.replace(b=np.array(bounds)))
        assert solution.x.dtype == np.float16 and np.isfinite(solution.x).all()
        assert (solution.status == ns.Status.optimal) == fits and (fits or not solution.centred)


def test_a_huge_bound_is_no_bound_but_an_answer_that_breaks_it_is_no_solution():
    bounds = np.array([6e23, 1.2e24 * (1 - 1e-6), 2e24, np.inf])
    problem = ns.Problem([-1.2e24], np.eye(1), [1.0], [ns.Nonnegative(1)], np.eye(1))
    solution = jax.vmap(lambda b: ns.solve(problem.replace(b=b[None])))(bounds)
    assert solution.status.tolist() == [ns.Status.stalled] * 2 + [ns.Status.optimal] * 2
    np.testing.assert_allclose(solution.s[2], 8e23)


def test_a_polished_point_that_fails_the_check_gives_way_to_the_one_before(monkeypatch, fresh):
    monkeypatch.setattr(way_back, "with_signs_of", lambda s, data, x: x + s.any())
    ball = ns.Problem([3.0, 4], -np.eye(3, 2, -1), [1.0, 0, 0], [ns.SecondOrder(3)])
    solution = ns.solve(ball)
    assert solution.status == ns.Status.optimal and not solution.centred
    np.testing.assert_allclose(solution.x, [-0.6, -0.8], atol=1e-4)
