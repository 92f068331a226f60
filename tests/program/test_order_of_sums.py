"""A GPU's scattered sums take their terms in any order, and in another each time."""

import contextlib
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsipm_jax as ns
from nsipm_jax._program.analysis import Analysis
from nsipm_jax._runtime import templates
from nsipm_jax._runtime.engine import compile
from nsipm_jax._runtime.engine.translate import RULES, translate
from nsipm_jax.cvxpy._conic import Conic

SHUFFLES = 100


@pytest.fixture
def shuffled(monkeypatch, fresh):
    """The engine runs XLA's form, and a problem's offset is the seed of its orders."""
    usual, sites, seed = RULES["scatter-add"], itertools.count(), []

    def noting_the_seed(graph, jaxpr, args):
        seed[:] = args[2:3]
        return translate(graph, jaxpr, args)

    def scatter_add(site, args):
        (_, indices, terms), axes = args, site.eqn.params["dimension_numbers"]
        if len(indices.shape) != 2 or terms.size < 3 or 0 in axes.update_window_dims:
            return usual(site, args)
        keys = np.random.default_rng(next(sites)).uniform(size=terms.shape[0])

        def order_of(seed, indices, terms):
            order = jnp.argsort(keys * seed % 1)
            return lax.gather(indices, *rows(order, indices)), lax.gather(
                terms, *rows(order, terms)
            )

        types = jax.ShapeDtypeStruct((), float), *(v.aval for v in site.eqn.invars[1:])
        moved = translate(site.graph, jax.make_jaxpr(order_of)(*types), [*seed, indices, terms])
        return usual(site, [args[0], *moved])

    def rows(order, array):
        axes = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
        return order[:, None], axes, (1, *array.shape[1:])

    monkeypatch.setattr(compile, "translate", noting_the_seed)
    monkeypatch.setitem(RULES, "scatter-add", scatter_add)
    monkeypatch.setattr(templates, "is_for_the_engine", contextlib.nullcontext)
    monkeypatch.setattr(Analysis, "has_twin", False)


def repeated_rows(random, x):
    """Each is active, and some of their variables are fixed."""
    G, y = random.normal(size=(3, x.size)), random.normal(size=x.size)
    rules = [G @ x <= G @ y - 1, 2 * G @ x <= 2 * (G @ y - 1), G[:1] @ x <= G[0] @ y - 1]
    return cp.sum_squares(x - y), [*rules, x[:4] == y[:4] / 3]


def redundant_margins(random, x):
    plan, (rows, cols) = cp.reshape(x, (3, 4), "C"), map(random.dirichlet, ([9] * 3, [9] * 4))
    rules = [cp.sum(plan, 1) == rows, cp.sum(plan, 0) == cols]
    return random.normal(size=x.size) @ x - cp.sum(cp.entr(x)), rules


def more_active_rows_than_variables(random, x):
    G = random.uniform(size=(4, x.size)) * (np.arange(x.size) < 5)
    y = np.r_[-random.uniform(1, 2, 5), random.uniform(1, 2, x.size - 5)]
    return cp.sum_squares(x - y), [x >= 0, G @ x >= 0, cp.sum(x) <= 5]


def lasso(random, x):
    A = random.normal(size=(20, x.size))
    return cp.sum_squares(A @ x - random.normal(size=20)) + 3 * cp.norm1(x), []


@pytest.mark.parametrize(
    "model",
    [
        repeated_rows,
        redundant_margins,
        pytest.param(more_active_rows_than_variables, marks=pytest.mark.long),
        pytest.param(lasso, marks=pytest.mark.long),
    ],
)
def test_no_gradient_depends_on_the_order(shuffled, model):
    objective, rules = model(np.random.default_rng(0), cp.Variable(12))
    problem = Conic(cp.Problem(cp.Minimize(objective), rules).get_problem_data("NSIPM")[0]).problem

    def loss(c, b, seed):
        solution = ns.solve(problem.replace(c=c, b=b, offset=seed))
        return solution.x @ np.cos(np.arange(c.size)), solution

    gradient = jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, None, 0))
    slopes, solution = gradient(problem.c, problem.b, 1.0 + np.arange(SHUFFLES))
    assert solution.centred.all() and len(np.unique(solution.z, axis=0)) > SHUFFLES / 2
    slopes = np.hstack(slopes)
    assert np.ptp(slopes, axis=0).max() <= 1e-8 * abs(slopes).max()
