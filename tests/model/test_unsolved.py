"""A failure can be seen where a layer gives only values."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python

import nsipm_jax as ns
from nsipm_jax._model.unsolved import watched
from nsipm_jax.cvxpy import Layer

pytestmark = pytest.mark.filterwarnings("error::nsipm_jax.NsipmWarning")
RAY = ns.Problem([0.0], -np.eye(1), [0.0], [ns.Nonnegative(1)])
LAYER = ns.ConicLayer(RAY)
CALLS = {
    "call": LAYER,
    "gradient": jax.grad(lambda c: LAYER(c)[0]),  # which does not use x
    "batch": lambda c: jax.vmap(LAYER)(jnp.stack([abs(c), c, abs(c)])),
    "scan": jax.grad(lambda c: jax.lax.scan(lambda _, c: (0, LAYER(c)), 0, c[None])[1].sum()),
}


@pytest.mark.parametrize("name", ["call", "gradient", "batch"])
def test_an_eager_call_warns_at_the_users_line(name):
    with pytest.warns(ns.StatusWarning, match="dual_infeasible") as seen:
        CALLS[name](-jnp.ones(1))
    assert [warning.filename for warning in seen] == [__file__]


@pytest.mark.parametrize("name", CALLS)
def test_a_compiled_call_warns_with_no_callback_and_no_effect(name):
    f = jax.jit(lambda c: CALLS[name](c))
    for c, statuses in (1, []), (-1, ["dual_infeasible"]), (np.nan, ["invalid_data"]):
        with warnings.catch_warnings(record=True, action="always") as seen:
            f(jnp.full(1, c, float)).block_until_ready()
        assert {str(w.message).split()[5].strip(",") for w in seen} == set(statuses)
    traced = f.trace(jnp.ones(1))
    assert not traced.jaxpr.effects and "callback" not in traced.lower().as_text()


def test_xla_warns_too_unless_the_program_is_exported(xla):
    f = jax.jit(lambda status: watched(status, status))
    with pytest.warns(ns.StatusWarning, match="stalled") as seen:
        for status in [0, 0], [0, ns.Status.stalled]:
            f(jnp.int32(status)).block_until_ready()
    assert len(seen) == 1
    assert "callback" not in jax.export.export(f)(jnp.int32([0, 1])).mlir_module()


def test_a_program_may_end_before_its_warning_comes():
    source = """
import jax, numpy as np, nsipm_jax as ns
layer = ns.ConicLayer(ns.Problem([0.0], -np.eye(1, dtype="f"), [0.0], [ns.Nonnegative(1)]))
jax.jit(jax.vmap(layer))(-np.ones((200_000, 1), "f"))
"""
    assert python("-c", source).returncode == 0


def test_nan_takes_the_place_of_a_failure_but_not_of_its_gradient():
    x, top = cp.Variable(pos=True), cp.Parameter(pos=True)
    model = cp.Problem(cp.Maximize(x), [x <= top, x >= 1])
    layer = Layer(model, [top], [x], gp=True, nan_if_unsolved=True)
    tops = jnp.array([2.0, 0.5])
    (values,), solution = layer.solve(tops)
    np.testing.assert_allclose([values, solution.objective], [[2, np.nan]] * 2)
    gradient = jax.grad(lambda tops: (layer.solve(tops)[0][0] ** 2).sum())(tops)
    np.testing.assert_allclose(gradient, [4, 0], atol=1e-6)
    assert np.isnan(ns.ConicLayer(RAY, nan_if_unsolved=True).solve(-np.ones(1)).x)
