"""Which structures share a frame, and where their numbers go. Nothing here is traced."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from streams import STREAMS

import nsipm_jax as ns
from nsipm_jax._model.problem import to_scipy
from nsipm_jax._padding import reuse
from nsipm_jax._padding.frame import frame_of, places_in, widened
from nsipm_jax._padding.outline import Nodes
from nsipm_jax._padding.padding import Padding
from nsipm_jax._program import compiled
from nsipm_jax.cvxpy import NSIPM
from nsipm_jax.cvxpy._conic import Conic


@pytest.fixture(autouse=True)
def _no_programs():
    compiled._program.cache_clear()


def structure_used(problem, solves=1):
    """As in a solve, which then goes on to trace."""
    padding = reuse.padding_for(problem, solves)
    problem = padding.problem([problem]) if padding else problem
    compiled.program_for(problem, None, True, False)
    return problem._structure


def bounds(n, rows=1, extra=None):
    """Dense rows above a diagonal."""
    A = sp.vstack([np.ones((rows, n)), -sp.eye_array(n)], format="lil")
    if extra:
        A[extra] = 1
    return ns.Problem(np.ones(n), A, np.ones(n + rows), [ns.Nonnegative(n + rows)])


@given(seed=st.integers(0, 10**6), is_dense=st.booleans())
def test_a_frame_holds_the_same_numbers_in_the_same_cones(seed, is_dense):
    random = np.random.default_rng(seed)
    k, n, long = random.integers(1, 40, 3).tolist()
    head = random.choice([ns.SecondOrder, ns.RotatedSecondOrder])
    cones = [ns.Nonnegative(k), *map(ns.Power, random.uniform(0.1, 0.9, k)), head(long + 4)]
    cones += [ns.SecondOrder(3), ns.Zero(n), ns.SecondOrder(2), ns.Nonnegative(2)]
    m, n = sum(cone.dim for cone in cones), 3 * n
    A = sp.random_array((m, n), density=0.02, rng=random)
    for offset in random.integers(-m + 1, n, 3):
        A += sp.eye_array(m, n, k=offset)
    P = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    problem = ns.Problem(random.normal(size=n), A, random.normal(size=m), cones, P)
    if (outline := (nodes := Nodes(problem)).outline(is_dense)) is None:
        return
    longer = type(outline)(**vars(outline) | {"lengths": tuple(np.add(outline.lengths, 2))})
    frame = frame_of(widened([outline, longer], None, 1.5), problem)
    places = places_in(frame, nodes)
    padded = Padding(frame, [places]).problem([problem])
    for name, matrix, rows in ("A", A, places.rows), ("P", P, places.cols):
        new = to_scipy(getattr(padded, f"_{name}"), getattr(padded._structure, name)).toarray()
        np.testing.assert_array_equal(new[np.ix_(rows, places.cols)], matrix.toarray())
        assert np.count_nonzero(new) == np.count_nonzero(matrix.toarray())
    np.testing.assert_array_equal(np.asarray(padded.b)[places.rows], problem.b)

    # The rows of each cone go to one of its kind, and its first two stay first.
    new_cones, first = padded.cones, 0
    starts = np.cumsum([0, *(cone.dim for cone in new_cones)])
    for cone in cones:
        rows, first = places.rows[first : first + cone.dim], first + cone.dim
        owners = np.searchsorted(starts, rows, "right") - 1
        assert {type(new_cones[owner]) for owner in owners} == {type(cone)}
        if not isinstance(cone, ns.Zero | ns.Nonnegative):
            assert len(set(owners)) == 1 and list(rows[:2] - starts[owners[0]]) == [0, 1]
            assert jax.tree.leaves(new_cones[owners[0]]) == jax.tree.leaves(cone)


@pytest.mark.parametrize("name", ["cvar", "logistic", "matching", "ridge", "svm", "trend"])
def test_a_stream_needs_few_frames_and_they_stay_sparse(name):
    random, used = np.random.default_rng(0), set()
    for _ in range(12):
        problem = Conic(STREAMS[name](random).get_problem_data(NSIPM())[0]).problem
        used.add(structure_used(problem))
    assert len(used) <= 4
    assert max(structure.A.size for structure in used) < 30_000


def test_the_second_similar_structure_gets_a_frame_and_the_first_keeps_its_program():
    first, second = bounds(200), bounds(210)
    assert structure_used(first) == first._structure
    frame = structure_used(second)
    assert frame.outline and frame.A.size < 2 * second._structure.A.size
    assert structure_used(bounds(300)) == frame == structure_used(bounds(150))
    assert structure_used(first) == first._structure
    assert structure_used(bounds(330)) != frame


def test_a_short_segment_has_room_before_it_changes():
    frames = [structure_used(bounds(n, rows)) for n, rows in ((200, 8), (210, 8), (205, 11))]
    assert frames[1] == frames[2]


def test_an_entry_outside_a_frame_is_never_dropped():
    frame = [structure_used(bounds(n)) for n in (200, 210)][1]
    assert structure_used(bounds(205, extra=(100, 30))) != frame


def test_a_small_frame_takes_any_pattern():
    frames = [structure_used(bounds(n, extra=(n - 3, 2))) for n in (40, 41, 45)]
    assert frames[1].A.is_dense and frames[1] == frames[2]


def test_structures_far_apart_in_size_or_too_wasteful_are_not_padded():
    assert not any(structure_used(bounds(n)).outline for n in (10, 60))
    random = np.random.default_rng(0)
    for n in (1000, 1001, 1002):
        A = sp.random_array((n, n), density=2 / n, rng=random)
        problem = ns.Problem(np.ones(n), A, np.ones(n), [ns.Nonnegative(n)])
        assert not structure_used(problem).outline


def test_a_wasteful_frame_waits_for_a_third_structure_that_is_close_in_size():
    def is_padded(n):
        A = sp.random_array((n, n), density=2 / n, rng=np.random.default_rng(n))
        problem = ns.Problem(np.ones(n), A, np.ones(n), [ns.Nonnegative(n)])
        return bool(structure_used(problem).outline)

    assert list(map(is_padded, (130, 200, 210, 205))) == [False, False, False, True]


def test_a_large_frame_has_less_room():
    def dense(m):
        return ns.Problem(np.ones(100), np.ones((m, 100)), np.ones(m), [ns.Nonnegative(m)])

    assert 9000 < [structure_used(dense(m)) for m in (8000, 8001)][1].A.shape[0] < 10_000


def test_a_structure_that_recurs_leaves_its_frame():
    structure_used(bounds(200))
    problem = bounds(210)
    framed = [bool(structure_used(problem).outline) for _ in range(120)]
    assert all(framed[:90]) and not any(framed[100:])
    assert not structure_used(bounds(211), solves=512).outline


def test_nothing_is_padded_under_jit_or_if_that_is_switched_off(monkeypatch):
    structure_used(bounds(200))
    problem, found = bounds(210), []
    jax.make_jaxpr(lambda: found.append(reuse.padding_for(problem)))()
    monkeypatch.setenv("NSIPM_PADDING", "0")
    assert found == [None] and reuse.padding_for(problem) is None
    monkeypatch.setenv("NSIPM_PADDING", "no")
    with pytest.raises(ValueError, match="NSIPM_PADDING"):
        reuse.padding_for(problem)
