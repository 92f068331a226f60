"""Machine code gives the interpreter's bits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import on_engine
from workloads import WORKLOADS

import nsipm_jax as ns
from nsipm_jax._program import compiled
from nsipm_jax._runtime import lowering
from nsipm_jax._runtime.engine.handles import Handle

OPERATIONS = [
    lambda a, b, c: -a,
    lambda a, b, c: jnp.sqrt(abs(a)),
    lambda a, b, c: a / b,
    lambda a, b, c: jnp.maximum(a, b),
    lambda a, b, c: jnp.minimum(a, b),
    lambda a, b, c: jnp.where((a < b) & (b <= c), a, c),
    lambda a, b, c: jnp.where((a == b) | (b != c), b, c),
    lambda a, b, c: jnp.where(jnp.isfinite(a), a, b),
    lambda a, b, c: a * b + c,
    lambda a, b, c: a * b - c,
    lambda a, b, c: c - a * b,
    lambda a, b, c: a * b * c,
    lambda a, b, c: (a + b) * c,
    lambda a, b, c: (a - b) * c,
    lambda a, b, c: a * b + c * a,
    lambda a, b, c: a * b - c * a,
    lambda a, b, c: jnp.floor(a) + jnp.ceil(b),
    lambda a, b, c: a.astype(int) + jnp.rint(2.5 * b),
    lambda a, b, c: jnp.log(a),  # which ends a run of machine code
]


def tangle(rows, scalar):
    """So many values are alive at once that the registers do not hold them."""
    random, values = np.random.default_rng(0), [*rows, scalar]
    for k in range(150):
        picks = random.integers(len(values), size=3)
        values.append(OPERATIONS[k % (len(OPERATIONS) - (k <= 100))](*(values[i] for i in picks)))
    kept = [jnp.where(jnp.isfinite(v), v, 1) for v in reversed(values)]
    return sum(kept), [v + 0 * rows[0] for v in values[::9]]


def assert_same_bits(results):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lowering, "Handle", functools.partial(Handle, writes_machine_code=False))
        interpreted = jax.tree.leaves(results())
    for ours, theirs in zip(jax.tree.leaves(results()), interpreted, strict=True):
        np.testing.assert_array_equal(ours, theirs)
        assert np.all((np.signbit(ours) == np.signbit(theirs)) | np.isnan(ours))


@pytest.mark.parametrize("shape", [(5, 1), (5, 13), (5, 2001), (11, 5, 1), (11, 5, 3)])
def test_of_chains(shape):
    random = np.random.default_rng(0)
    special = random.choice([0.0, -0.0, 1, np.inf, -np.inf, np.nan], shape)
    rows = np.where(random.random(shape) < 0.1, special, random.normal(size=shape))
    scalar = random.normal(size=shape[:-2])

    def results():
        f = on_engine(lambda *args: tangle(*args))
        return (jax.vmap(f) if len(shape) == 3 else f)(rows, scalar)

    assert_same_bits(results)


@pytest.mark.parametrize("items", [1, 11])
@pytest.mark.parametrize("name", ["impact", "safety"])
def test_of_a_solve_and_its_gradient(name, items):
    workload = WORKLOADS[name](6, 3)
    Q = np.random.default_rng(0).normal(size=(items, workload.n))

    def loss(q):
        solution = ns.solve(workload.problem.replace(c=workload.cost(q)))
        return solution.x[0], solution

    def results():
        compiled._program.cache_clear()
        gradient, solution = jax.vmap(jax.grad(loss, has_aux=True))(Q)
        assert solution.centred.all()
        return gradient, solution

    assert_same_bits(results)
