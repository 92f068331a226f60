"""The engine trusts no program."""

import contextlib
import faulthandler

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quasi_definite

from nsipm_jax._linalg.ldl import LDL
from nsipm_jax._runtime.engine.compile import compile_jaxpr
from nsipm_jax._runtime.engine.graph import Unsupported
from nsipm_jax._runtime.engine.handles import Handle
from nsipm_jax._runtime.engine.library import TARGET, library
from nsipm_jax._runtime.kernel import is_for_the_engine

ORDER = 12
END = 5  # the word of the header that says where the code ends
SHARED = np.random.default_rng(0).normal(size=(ORDER, ORDER))


def movements(M, v):
    place = jnp.argmax(v)
    moved = jnp.sort(v)[np.array([3, 1, 4, 1, 5])].sum() + M[::2, ::-3].max(0).sum() + M[place] @ v
    v = v.at[np.array([2, 2, 7])].add(moved).at[place].set(0) @ SHARED @ M
    return jax.lax.cond(v[0] > 0, jnp.exp, lambda v: v * v + 1, v / abs(v).max())


def factorisations(M, v):
    S = M @ M.T + jnp.eye(ORDER)
    found = jnp.linalg.solve(M, v) + jnp.linalg.eigvalsh(S) + jnp.linalg.svd(M)[0][0]
    found += jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(S), v, lower=True)
    return found + jnp.linalg.qr(M)[0][0] + jnp.linalg.eigh(S[:3, :3])[1].sum()


def sparse(M, v):
    lower, signs, diagonal = quasi_definite()
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)
    factors = ldl.factor([M[0, 0] * lower.data], diagonal, 1e-9 * signs)
    return ldl.solve(factors, jnp.resize(v, len(signs)))[:ORDER]


def mutations(words, count):
    """Most are in the code or near the start of the tables, where each word is an address."""
    random, end = np.random.default_rng(0), words[END]
    for _ in range(count):
        changed = words.astype(np.int64)
        place = random.integers(random.choice([end, len(words)]))
        old = changed[place]
        edges = 0, 1, -1, 2**31, 2**31 - 1, len(words), random.choice(words)
        changed[place] = random.choice([old + 1, old - 1, old + 8, 2 * old, old // 2, *edges])
        yield changed.astype(np.uint32)[: place if random.random() < 0.02 else None]


@pytest.mark.parametrize("batch", [(), (3,)], ids=["one", "lanes"])
@pytest.mark.parametrize("f", [movements, factorisations, sparse])
def test_a_mutated_program_is_refused_or_runs_harmlessly(f, batch):
    with is_for_the_engine(True):
        jaxpr = jax.make_jaxpr(f)(SHARED, SHARED[0])
        template = compile_jaxpr(jaxpr, "Mv", "y").read_by(library())
    words = template.linked(library(), {}, "Mv", "y", [bool(batch)] * 2, True)
    M = np.random.default_rng(1).normal(size=(*batch, ORDER, ORDER))
    call = jax.jit(jax.ffi.ffi_call(TARGET, jax.ShapeDtypeStruct((*batch, ORDER), float)))

    def run(words):
        handle = Handle(library(), words)
        return np.asarray(call(handle.words[:2], M, M[..., 0]))

    right, outcomes = run(words), []
    faulthandler.dump_traceback_later(120, exit=True)
    for changed in mutations(words, 500):
        outcomes.append("refused")
        with contextlib.suppress(Unsupported, ValueError, jax.errors.JaxRuntimeError):
            outcomes[-1] = "same" if np.array_equal(run(changed), right) else "other"
    faulthandler.cancel_dump_traceback_later()
    assert set(outcomes) == {"refused", "same", "other"}
    np.testing.assert_array_equal(run(words), right)
