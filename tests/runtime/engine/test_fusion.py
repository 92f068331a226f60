"""Chains as machine code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import on_engine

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
    lambda a, b, c: jnp.log(a),  # which ends a run of machine code
]


def tangle(rows, scalar):
    """So many values are alive at once that the registers do not hold them."""
    random, values = np.random.default_rng(0), [*rows, scalar]
    for k in range(150):
        picks = random.integers(len(values), size=3)
        values.append(OPERATIONS[k % (16 + (k > 100))](*(values[i] for i in picks)))
    kept = [jnp.where(jnp.isfinite(v), v, 1) for v in reversed(values)]
    return sum(kept), [v + 0 * rows[0] for v in values[::9]]


@pytest.mark.parametrize("shape", [(5, 13), (5, 2001), (11, 5, 3)])
def test_the_engine_gives_the_same_bits_without_machine_code(shape, monkeypatch):
    random = np.random.default_rng(0)
    special = random.choice([0.0, -0.0, 1, np.inf, -np.inf, np.nan], shape)
    rows = np.where(random.random(shape) < 0.1, special, random.normal(size=shape))
    scalar = random.normal(size=shape[:-2])

    def results():
        f = on_engine(lambda *args: tangle(*args))
        found = (jax.vmap(f) if len(shape) == 3 else f)(rows, scalar)
        return np.array(jax.tree.leaves(found))

    with monkeypatch.context() as patch:
        patch.setattr(lowering, "Handle", functools.partial(Handle, writes_machine_code=False))
        interpreted = results()
    fused = results()
    np.testing.assert_array_equal(fused, interpreted)
    assert np.array_equal(*(np.signbit(v[~np.isnan(v)]) for v in (fused, interpreted)))
