"""Each safeguard does more good than harm, summed over problems that nobody picked."""

import claims
import numpy as np
import planted as planted_problems
import pytest
import safeguards
from helpers import planted
from problems import load

import nsipm_jax as ns

COMMON = "certificates by entries", "noise in A", "floor", "further tries"
ON_EDGES = "caution", "least tau"
ON_FILES = "noise in b and c", "greater gap", "fraction for matrices"
# Fewer than one in a thousand planted problems need these. The tests of a huge
# mask, of a ray and of a free direction each fail without one.
RAREST = "least stiffness", "rounding of the objective", "growth of the terms", "greater shifts"
RARE = [name for name in safeguards.SAFEGUARDS if name not in COMMON + ON_EDGES + ON_FILES + RAREST]


def assert_gains(results, problems, names):
    """In verdicts, or else in steps."""
    totals = safeguards.totals(results(problems, ["none", *names]))
    costs = {name: (count["harm"], count["steps"]) for name, count in totals.items()}
    assert not {name: costs[name] for name in names if costs[name] <= costs["none"]}


def test_those_that_many_problems_need():
    assert_gains(safeguards.on_claims, range(6000, 6004), COMMON)


def test_those_for_the_edges():
    assert_gains(safeguards.on_edges, 10, ON_EDGES)


@pytest.mark.long
def test_those_that_few_problems_need():
    assert_gains(safeguards.on_claims, range(6000, 6042), RARE)


@pytest.mark.long
def test_those_that_files_need(data):
    assert_gains(safeguards.on_files, [data], ON_FILES)


@pytest.mark.long
def test_greater_shifts_hold_a_free_direction_beside_a_huge_optimum(monkeypatch):
    monkeypatch.setattr(planted_problems, "_habit", lambda *_: ("free directions", "huge optima"))
    assert_gains(safeguards.on_claims, [6001, 6002, 6003, 10038, 10110], ["greater shifts"])


def test_a_finish_far_out_on_a_ray_is_not_a_solution():
    form = planted_problems.structure(7056, wide=True, habits=True)
    verdict, _ = claims.judge(form, planted_problems.case(form, 705689))(safeguards.MAX_STEPS)
    assert verdict == "right"


def test_an_early_finish_far_along_a_free_direction_is_not_kept():
    form = planted_problems.structure(7336, wide=True, habits=True)
    for seed in range(733600, 733700):
        assert claims.ours(form, planted_problems.case(form, seed)) in ("right", "flagged")


def test_a_file_with_blocks_far_off_centre_does_not_depend_on_rounding(data):
    problem = load(data / "exp" / "varun.cbf.gz")
    for change in np.random.default_rng(0).normal(1, 1e-15, (10, len(problem.b))):
        solution = ns.solve(problem.replace(b=problem.b * change), polish=False)
        assert solution.status == ns.Status.optimal


def test_columns_in_extreme_units_are_solved():
    cones = [ns.Zero(2), ns.Nonnegative(6), ns.Exponential(), ns.Exponential()]
    for seed in range(200):
        problem, _ = planted(cones, seed, "optimal", n=6, quadratic=True)
        cols = 10 ** np.random.default_rng(seed).uniform(-15, 15, 6)
        A, P = problem._A * np.tile(cols, 14), problem._P * np.outer(cols, cols).ravel()
        assert ns.solve(problem.replace(c=np.zeros(6), A=A, P=P)).status == ns.Status.optimal


@pytest.mark.parametrize("name", ["lpi_pang", "lpi_gran"])
def test_a_weak_certificate_does_not_depend_on_the_costs(data, name):
    problem = load(data / "infeasible" / f"{name}.mat")
    for change in np.random.default_rng(0).normal(1, 1e-3, (8, len(problem.c))):
        solution = ns.solve(problem.replace(c=problem.c * change), polish=False)
        assert solution.status == ns.Status.primal_infeasible
