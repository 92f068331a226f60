"""Each safeguard has problems that go worse without it."""

import functools
import itertools
import operator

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


# Each witness takes `max_steps`, and yields a harm for each of its problems: the less, the better.
# Which problem of a structure is lost can depend on the processor's rounding, so any one will do.


def on_planted(*structures):
    def harm(max_steps):
        for structure, case in itertools.product(structures, range(100)):
            form = wide_structure(structure)
            yield HARM[
                claims.judged(form, planted.case(form, 100 * structure + case), max_steps)[0]
            ]

    return harm


def steps_on_planted(structure, *cases):
    def harm(max_steps):
        form = wide_structure(structure)
        made = (planted.case(form, 100 * structure + case) for case in cases)
        found = [claims.judged(form, case, max_steps)[1] for case in made]
        yield sum(solution.iterations + solution.centring_steps for solution in found)

    return harm


@functools.cache
def wide_structure(seed):
    return planted.structure(seed, wide=True)


def no_costs(max_steps):
    A, cones = np.r_[np.ones((1, 3)), -np.eye(3)], [ns.Zero(1), ns.Nonnegative(3)]
    problem = ns.Problem(np.zeros(3), A, [1, 0, 0, 0], cones)
    yield ns.solve(problem, max_steps=max_steps).centring_steps


def huge_mask(max_steps):
    """Sparsemax as CVXPY writes it, with the mask in b."""
    eye, cones = np.eye(3), [ns.Zero(4), ns.Nonnegative(3)]
    A = np.block([[-eye, eye], [np.zeros(3), np.ones(3)], [0 * eye, -eye]])
    b, P = [1, 0.1, -1e30, 1, 0, 0, 0], np.diag([2.0, 2, 2, 0, 0, 0])
    yield not ns.solve(ns.Problem(np.zeros(6), A, b, cones, P), max_steps=max_steps).centred


def conflict_in_float32(max_steps):
    sums = np.r_[np.kron(np.eye(10), np.ones(10)), np.kron(np.ones(10), np.eye(10))]
    b = np.r_[0.1001, np.full(9, 0.1), np.arange(1, 11) / 55].astype(np.float32)
    problem = ns.Problem(np.zeros(100), sp.coo_array(sums), b, [ns.Zero(20)], sp.eye_array(100))
    yield ns.solve(problem, max_steps=max_steps).status != ns.Status.primal_infeasible


def weakly_infeasible(max_steps):
    A = -np.array([[0.0, 0], [0, 1], [1, 0]])
    problem = ns.Problem([0, 1], A, [1, 0, 0], [ns.Exponential()])
    yield ns.solve(problem, max_steps=max_steps).status == ns.Status.max_steps


def zero_weight(max_steps):
    A, P = np.array([[-1.0, 1], [-1, -1]]), np.diag([0.0, 1])

    def solve(weight):
        problem = ns.Problem(jnp.array([weight, -1]), A, np.zeros(2), [ns.Nonnegative(2)], P)
        return ns.solve(problem, max_steps=max_steps).x[1]

    yield abs(jax.grad(solve)(0.0) + 1) > 2e-3


def ray_in_other_units(max_steps):
    cones = [ns.Zero(2), ns.Nonnegative(6), ns.Exponential(), ns.Exponential()]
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
        yield ns.solve(problem, max_steps=max_steps).status != ns.Status.dual_infeasible


def centred_along_free_directions(max_steps):
    form = wide_structure(79)
    made = (planted.case(form, seed) for seed in (7919, 7924, 7929, 7934))
    yield sum(bool(claims.judged(form, case, max_steps)[1].centred) for case in made)


WITNESSES = {
    "dropping rounding errors": steps_on_planted(18, *range(20)),
    "dropping conflicts": steps_on_planted(27, *range(30)),
    "cap on multipliers": on_planted(26),
    "shift of variables": on_planted(16),
    "shift of equations": on_planted(15),
    "shift of conflicts": on_planted(27),
    "shift of inequalities": on_planted(15),
    "least-norm x": on_planted(25),
    "least-norm multipliers": on_planted(26),
    "retry of the corrector": on_planted(16, 25, 15, 26, 18),
    "fraction for matrices": on_planted(26, 25, 15, 16, 18),
    "cap on the user's units": ray_in_other_units,
    "rounding of the objective": conflict_in_float32,
    "least tau": weakly_infeasible,
    "certificates by entries": on_planted(26),
    "noise in A": on_planted(15),
    "floor": on_planted(79, 15),
    "vanishing floor": on_planted(25, 15, 16, 26, 18),
    "centring after a short step": on_planted(15, 25, 16, 26, 18),
    "cap on a rise of mu": huge_mask,
    "last floor": on_planted(79, 23, 22),
    "fraction for centring": steps_on_planted(16, *range(100)),
    "noisy proximity": steps_on_planted(26, *range(100)),
    "probe": on_planted(26),
    "drift": on_planted(25),
    "overshoot": steps_on_planted(26, *range(10)),
    "magnification": centred_along_free_directions,
    "degeneracy": no_costs,
    "zero weights": zero_weight,
    "uneven sizes": on_planted(79),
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
    on, off = (harm(safeguards.steps_without(choice)) for choice in ("none", name))
    assert any(map(operator.lt, on, off))


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_lost_without(data, name):
    (path,) = data.glob(f"*/{FILES[name]}.*")
    problem, row = load(path), reference(path)
    assert (
        safeguards.solves(problem, row, "none")[0] and not safeguards.solves(problem, row, name)[0]
    )
