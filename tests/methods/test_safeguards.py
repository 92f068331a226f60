"""Each safeguard has problems that go worse without it."""

import functools

import claims
import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import safeguards
import scipy.sparse as sp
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


def huge_mask(max_steps):
    """A projection on the simplex, written as CVXPY does."""
    eye, zero = np.eye(3), np.zeros((3, 3))
    A = np.block([[-eye, eye], [np.zeros(3), np.ones(3)], [zero, -eye]])
    b, P = np.array([1, 0.1, -1e30, 1, 0, 0, 0]), np.diag([2.0] * 3 + [0] * 3)
    problem = ns.Problem(np.zeros(6), sp.coo_array(A), b, [ns.Zero(4), ns.Nonnegative(3)], P)
    return ns.solve(problem, max_steps=max_steps).iterations


def zero_weight(max_steps):
    A, P = np.array([[-1.0, 1], [-1, -1]]), np.diag([0.0, 1])

    def solve(weight):
        problem = ns.Problem(jnp.array([weight, -1]), A, np.zeros(2), [ns.Nonnegative(2)], P)
        return ns.solve(problem, max_steps=max_steps).x[1]

    return abs(jax.grad(solve)(0.0) + 1) > 2e-3


def ray_in_other_units(max_steps):
    cones, harm = [ns.Zero(2), ns.Nonnegative(6), ns.Exponential(), ns.Exponential()], 0
    for seed in range(10):
        problem, _ = random_problem(cones, seed, "dual_infeasible", n=6, quadratic=True)
        cols = 10 ** np.random.default_rng(seed).uniform(-6, 6, 6)
        problem = problem.replace(
            c=1e-6 * cols * problem.c,
            A=problem._A * np.tile(cols, 14),
            b=1e6 * problem.b,
            P=1e-12 * problem._P * np.outer(cols, cols).ravel(),
        )
        harm += ns.solve(problem, max_steps=max_steps).status != ns.Status.dual_infeasible
    return harm


WITNESSES = {
    "cap on a rise of mu": huge_mask,
    "degeneracy": no_costs,
    "zero weights": zero_weight,
    "cap on the user's units": ray_in_other_units,
}
FILES = {
    "noise in b and c": "QCAPRI",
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
