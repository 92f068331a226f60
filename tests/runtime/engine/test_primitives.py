"""Each of the engine's primitives against JAX, alone, item by item and in the lanes of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import on_engine
from hypothesis import given, settings
from hypothesis import strategies as st
from jax._src.lax import lax as jax_primitives
from jax.extend.core import jaxprs_in_params
from primitives import CASES, HAS_HIGH_LEVEL, ITEMS, RECENT, assert_same, decompositions, expected

from nsipm_jax._runtime.engine.compile import compile_jaxpr
from nsipm_jax._runtime.engine.graph import Unsupported
from nsipm_jax._runtime.engine.translate import RULES


@pytest.mark.parametrize("name", CASES)
def test_the_engine_agrees_with_jax(name):
    f, *draws = CASES[name]
    engine, reference = on_engine(f), jax.jit(f)
    shares_first = (None, *[0] * (len(draws) - 1))
    alone, batch, mixed = map(jax.jit, (engine, jax.vmap(engine), jax.vmap(engine, shares_first)))

    @settings(max_examples=3)
    @given(st.integers(0, 10**6))
    def check(seed):
        random = np.random.default_rng(seed)
        args = [draw(random) for draw in draws]
        truth = expected(reference, args)
        assert_same(batch(*args), truth)
        assert_same(batch(*(arg[:2] for arg in args)), jax.tree.map(lambda v: v[:2], truth))
        assert_same(alone(*(arg[5] for arg in args)), jax.tree.map(lambda v: v[5], truth))
        if len(args) > 1:
            truth = expected(reference, [[args[0][0]] * ITEMS, *args[1:]])
            assert_same(mixed(args[0][0], *args[1:]), truth)

    check()


def test_a_decomposition_of_what_is_not_finite_is_nan():
    x = np.stack([np.eye(3), np.full((3, 3), np.inf), np.full((3, 3), np.nan)])
    for result in jax.vmap(on_engine(decompositions))(x):
        assert np.isfinite(result[0]).all() and np.isnan(result[1:]).all()


def test_exp_and_log_are_right_to_a_few_rounding_errors():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 20000) * 10 ** random.uniform(-17, 2.84, 20000)
    np.testing.assert_array_max_ulp(on_engine(jnp.exp)(x), np.exp(x), 2)
    np.testing.assert_array_max_ulp(on_engine(jnp.log)(np.exp(x)), np.log(np.exp(x)), 3)
    np.testing.assert_equal(np.array(on_engine(jnp.log)(np.array([-0.0, -1]))), [-np.inf, np.nan])


def test_exp_reaches_the_largest_double():
    x = np.array([709.5, 709.78, 709.79])
    np.testing.assert_allclose(on_engine(jnp.exp)(x), [*np.exp(x[:2]), np.inf], rtol=1e-14)


@pytest.mark.skipif(not HAS_HIGH_LEVEL, reason="this JAX reads the bits, on XLA")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_binary_exponents_are_exact(dtype):
    info = np.finfo(dtype)
    places = np.arange(info.minexp + 1, info.maxexp)
    powers = np.ldexp(dtype(1), places)
    x = np.concatenate([np.nextafter(powers, dtype(to)) for to in (0, np.inf)] + [powers, -powers])
    x = np.append(x, np.array([0, np.inf, -np.inf, np.nan, info.max, info.tiny], dtype))
    np.testing.assert_equal(jax.device_get(on_engine(jnp.frexp)(x)), np.frexp(x))
    n = np.random.default_rng(0).integers(-3 * info.maxexp, 3 * info.maxexp, x.size)
    np.testing.assert_array_equal(on_engine(jnp.ldexp)(x, n), jnp.ldexp(x, n))
    np.testing.assert_array_equal(on_engine(jnp.log2)(powers), places)


@pytest.mark.parametrize("order", range(2, 10))
def test_many_tiny_matrices_have_their_eigenvectors(order):
    M = np.random.default_rng(0).normal(size=(19, order, order))
    M = (M + M.mT) * 10.0 ** np.arange(-90, 100, 10)[:, None, None]
    M[0], M[1] = 0, np.eye(order)
    values, vectors = on_engine(jnp.linalg.eigh)(M)
    size = np.abs(M).max((1, 2), keepdims=True)
    assert np.all(abs(values - np.linalg.eigvalsh(M)) <= 1e-13 * size[:, 0])
    assert np.all(abs(M @ vectors - vectors * values[:, None]) <= 1e-13 * size)
    assert abs(vectors.mT @ vectors - np.eye(order)).max() < 1e-13


@pytest.mark.parametrize(("added", "dropped"), [({"novelty": 2}, None), ({}, "permutation")])
def test_a_parameter_that_is_unknown_or_missing_leaves_the_work_to_xla(added, dropped):
    jaxpr = jax.make_jaxpr(lambda x: x.T)(np.eye(2))
    params = jaxpr.eqns[0].params
    params.update({"unset": None} | added)
    params.pop(dropped, None)
    with pytest.raises(Unsupported, match=f"the parameter `{dropped or 'novelty'}`"):
        compile_jaxpr(jaxpr, ["x"], ["y"])


def test_the_cases_cover_every_rule():
    def names(jaxpr):
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name
            for inner in jaxprs_in_params(eqn.params):
                yield from names(inner)

    random, covered = np.random.default_rng(0), set()
    for f, *draws in CASES.values():
        covered.update(names(jax.make_jaxpr(f)(*(draw(random)[0] for draw in draws)).jaxpr))
    rules = {RULES[name].translation for name in covered}
    # The project's own primitives have tests of their own.
    missed = {name for name, rule in RULES.items() if rule.translation not in rules}
    missed = {name for name in missed if "nsipm" not in name}
    missed -= {"dim_as_value"}  # which test_linker.py covers
    missed -= set() if HAS_HIGH_LEVEL else {"call_hi_primitive"}
    assert not {
        name for name in missed if name not in RECENT or hasattr(jax_primitives, f"{name}_p")
    }
