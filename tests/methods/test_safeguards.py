"""Each safeguard has problems that go worse without it."""

import functools

import claims
import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import safeguards
from helpers import planted as random_problem
from problems import load, reference

import nsipm_jax as ns
from nsipm_jax._program import compiled

HARM = {"right": 0, "flagged": 1, "rough": 2, "unsolved": 3, "wrong": 4}


@pytest.fixture(autouse=True, scope="module")
def switches():
    def forget():
        compiled._program.cache_clear()
        jax.clear_caches()

    forget()
    with safeguards.switches():
        yield
    forget()


# Each witness takes `max_steps`, and gives a harm: the less, the better.


def on_planted(structure, *cases):
    def harm(max_steps):
        form = wide_structure(structure)
        made = (planted.case(form, 100 * structure + case) for case in cases)
        return sum(HARM[claims.judged(form, case, max_steps)[0]] for case in made)

    return harm


def steps_on_planted(structure, *cases):
    def harm(max_steps):
        form = wide_structure(structure)
        made = (planted.case(form, 100 * structure + case) for case in cases)
        found = [claims.judged(form, case, max_steps)[1] for case in made]
        return sum(solution.iterations + solution.centring_steps for solution in found)

    return harm


@functools.cache
def wide_structure(seed):
    return planted.structure(seed, wide=True)


def no_costs(max_steps):
    A, cones = np.r_[np.ones((1, 3)), -np.eye(3)], [ns.Zero(1), ns.Nonnegative(3)]
    problem = ns.Problem(np.zeros(3), A, [1, 0, 0, 0], cones)
    return ns.solve(problem, max_steps=max_steps).centring_steps


def zero_weight(max_steps):
    A, P = np.array([[-1.0, 1], [-1, -1]]), np.diag([0.0, 1])

    def solve(weight):
        problem = ns.Problem(jnp.array([weight, -1]), A, np.zeros(2), [ns.Nonnegative(2)], P)
        return ns.solve(problem, max_steps=max_steps).x[1]

    return abs(jax.grad(solve)(0.0) + 1) > 2e-3


def ray_in_other_units(max_steps):
    cones, harm = [ns.Zero(2), ns.Nonnegative(6), ns.Exponential(), ns.Exponential()], 0
    for seed in range(30):
        problem, _ = random_problem(cones, seed, "dual_infeasible", n=6, quadratic=True)
        random = np.random.default_rng(seed)
        rows = np.repeat(10 ** random.uniform(-6, 6, 10), [1] * 8 + [3, 3])
        cols = 10 ** random.uniform(-6, 6, 6)
        problem = problem.replace(
            c=1e-6 * cols * problem.c,
            A=problem._A * np.outer(rows, cols).ravel(),
            b=1e6 * rows * problem.b,
            P=1e-12 * problem._P * np.outer(cols, cols).ravel(),
        )
        harm += ns.solve(problem, max_steps=max_steps).status != ns.Status.dual_infeasible
    return harm


def swamped_objective(max_steps):
    form = planted.structure(77)
    return HARM[claims.judged(form, planted.case(form, 7746), max_steps)[0]]


WITNESSES = {
    "dropping rounding errors": steps_on_planted(18, *range(20)),
    "dropping conflicts": steps_on_planted(27, *range(30)),
    "cap on multipliers": on_planted(26, 87, 97),
    "shift of variables": on_planted(16, 6, 12, 19, 21),
    "shift of equations": on_planted(15, 11, 18, 31, 35),
    "shift of conflicts": on_planted(27, 3, 14, 40, 60),
    "shift of inequalities": on_planted(15, 0, 2, 6, 11),
    "least-norm x": on_planted(25, 47, 60),
    "least-norm multipliers": on_planted(26, 87, 97),
    "retry of the corrector": on_planted(16, 84),
    "fraction for matrices": on_planted(26, 73, 97),
    "cap on the user's units": ray_in_other_units,
    "rounding of the objective": swamped_objective,
    "certificates by entries": on_planted(26, 8, 10, 22, 39),
    "noise in A": on_planted(15, 49, 61, 85),
    "floor": on_planted(26, 30, 33, 47, 51),
    "vanishing floor": on_planted(25, 15, 80),
    "centring after a short step": on_planted(15, 6, 48),
    "cap on a rise of mu": steps_on_planted(26, *range(100)),
    "last floor": on_planted(25, 15, 80),
    "fraction for centring": steps_on_planted(16, *range(100)),
    "noisy proximity": steps_on_planted(26, *range(100)),
    "probe": on_planted(26, 1, 12, 36, 39),
    "drift": on_planted(25, 15, 42, 60, 65),
    "overshoot": steps_on_planted(26, *range(10)),
    "magnification": on_planted(79, 29),
    "degeneracy": no_costs,
    "zero weights": zero_weight,
    "uneven sizes": on_planted(79, 7, 79),
}
FILES = {
    "noise in b and c": "QCAPRI",
    "caution": "lpi_pang",
    "greater gap": "blend",
    "componentwise error": "QFORPLAN",
}


def test_every_safeguard_has_a_witness():
    assert WITNESSES.keys() | FILES.keys() == safeguards.SAFEGUARDS.keys()


@pytest.mark.parametrize("name", WITNESSES)
def test_a_problem_goes_worse_without(name):
    harm = WITNESSES[name]
    assert harm(safeguards.steps_without("none")) < harm(safeguards.steps_without(name))


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_lost_without(data, name):
    (path,) = data.glob(f"*/{FILES[name]}.*")
    problem, row = load(path), reference(path)
    assert (
        safeguards.solves(problem, row, "none")[0] and not safeguards.solves(problem, row, name)[0]
    )
