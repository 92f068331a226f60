"""Templates on disk."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import exponential_barrier
from tracing import afresh

import nsipm_jax as ns
from nsipm_jax._runtime import store
from nsipm_jax._runtime.engine.template import Template
from nsipm_jax._runtime.fingerprint import Foreign, fingerprint
from nsipm_jax._runtime.traces import forget_library_traces


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NSIPM_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NSIPM_CACHE_SIZE", "1")
    return tmp_path


def stored(description, make):
    return store.stored(
        description, lambda: make().tobytes(), lambda v: np.frombuffer(v, np.uint32)
    )


def words(k, count=100_000):
    return np.full(count, k, np.uint32)


def test_a_solve_and_its_gradient_are_read_back(folder, traces, monkeypatch):
    monkeypatch.delenv("NSIPM_CACHE_SIZE")
    problem = ns.Problem([1.0], -np.ones((1, 1)), [-2.0], [ns.Nonnegative(1)])

    def traced():
        with afresh(stores=True):
            slope = jax.grad(lambda b: ns.solve(problem.replace(b=b)).objective)(problem.b)
        assert slope[0] == pytest.approx(-1)
        return traces()

    assert traced() == 2 == len(list(folder.iterdir())) and traced() == 0


def test_whatever_a_program_depends_on_changes_its_fingerprint():
    def structure(cones, A=None, **options):
        A = -np.eye(6) if A is None else A
        return jax.tree.structure(ns.Problem(np.ones(6), A, np.ones(6), cones, **options))

    exponential, bounds = ns.Exponential(), ns.Nonnegative(3)

    def descriptions():
        yield from map(structure, ([exponential, bounds], [bounds, exponential], [ns.PSD(3)]))
        yield from (structure([ns.Dual(exponential), bounds]), structure([ns.PSD(3)], negated=True))
        yield from (ns.DahlAndersen(), ns.DahlAndersen(corrector=False), ns.SkajaaYe())
        yield from (ns.DenseSolver(), ns.SparseSolver(), ns.SparseSolver(1e3))
        yield from (jax.ShapeDtypeStruct((2,), dtype) for dtype in (np.float32, np.float64))
        yield from (((1, 2), 3), (1, (2, 3)), 1, 1.0, True, None)

    found = list(map(fingerprint, descriptions()))
    assert len(set(found)) == len(found) and found == list(map(fingerprint, descriptions()))
    with pytest.raises(Foreign):
        fingerprint(structure([ns.BarrierCone(exponential_barrier, [-1.0, 1, 1]), bounds]))


def test_what_depends_on_a_users_function_is_not_stored(folder):
    assert stored(exponential_barrier, lambda: words(1))[0] == 1
    assert not list(folder.iterdir())


def test_the_least_recently_used_go_when_the_folder_is_full(folder, monkeypatch):
    (folder / "notes.txt").write_text("not ours")
    for k in (0, 1, 0, 2):
        for file in folder.iterdir():
            os.utime(file, (0, file.stat().st_mtime - 10))
        stored(k, lambda k=k: words(k))
    assert [stored(k, lambda: words(9, 1))[0] for k in range(3)] == [0, 9, 2]
    assert (folder / "notes.txt").exists()
    monkeypatch.setenv("NSIPM_CACHE_SIZE", "0")
    assert stored(0, lambda: words(9))[0] == 9


def test_a_stored_template_that_the_engine_refuses_is_made_again(folder, traces, monkeypatch):
    monkeypatch.delenv("NSIPM_CACHE_SIZE")
    problem = ns.Problem([3.0], -np.ones((1, 1)), [-2.0], [ns.Zero(1)])
    with afresh(stores=True):
        ns.solve(problem)
    (file,) = folder.iterdir()
    sound = file.read_bytes()
    template = Template.from_bytes(sound[32:])
    template.names.kinds[0] = "unheard_of"
    store._write(file, template.to_bytes())
    with afresh(stores=True):
        assert ns.solve(problem).objective == pytest.approx(6)
    assert traces() == 2 and len(file.read_bytes()) == len(sound)


def test_writers_at_once_each_get_the_right_program(folder):
    def is_right(k):
        return np.array_equal(stored(k % 5, lambda: words(k % 5)), words(k % 5))

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_right, range(200)))
    assert {file.suffix for file in folder.iterdir()} == {".program"}


def test_the_traces_of_libraries_are_forgotten_and_the_users_kept():
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    calls = []
    own = jax.jit(lambda v: calls.append(1) or v + v)
    for n in range(1, 40):
        jax.make_jaxpr(own)(np.ones(n))
    before = trace_to_jaxpr.cache_info().currsize
    forget_library_traces()
    assert trace_to_jaxpr.cache_info().currsize <= before - 39
    assert own(np.ones(1)) == 2 and len(calls) == 39
