"""Optimality and certificates over every method, and the default method's own identities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_status, planted
from hypothesis import given
from hypothesis import strategies as st

import nsipm_jax as ns

CONES = [ns.Zero(1), ns.Nonnegative(3), ns.Exponential(), ns.Exponential(), ns.SecondOrder(5)]
METHODS = {
    "bfgs": ns.DahlAndersen(max_correctors=1),
    "optimal": ns.DahlAndersen(scaling="optimal", max_correctors=3),
    "no_corrector": ns.DahlAndersen(corrector=False),
    "skajaa_ye": ns.SkajaaYe(),
    "plain_skajaa_ye": ns.SkajaaYe(runge_kutta=False, quasi_newton=0, neighbourhood="whole"),
    "simplified": ns.DualBarrier(),
    "full": ns.DualBarrier(embedding="full", proximity=1.0),
}


def solve(name, seed, status="optimal"):
    problem, _ = planted(CONES, seed, status, n=8, sparse=False)
    # Centring is the same for every method, so it is compiled for only two.
    return problem, ns.solve(
        problem, METHODS[name], polish=name in ("bfgs", "simplified"), history=True
    )


@pytest.mark.parametrize("name", METHODS)
@given(
    seed=st.integers(0, 10**6),
    status=st.sampled_from(["optimal", "primal_infeasible", "dual_infeasible"]),
)
def test_each_method_proves_its_answer(name, seed, status):
    assert_status(*solve(name, seed, status), status)


@pytest.mark.parametrize("name", ["bfgs", "optimal", "no_corrector", "full"])
def test_residuals_and_the_gap_fall_at_one_rate(name):
    _, solution = solve(name, 0)
    history = jax.tree.map(lambda v: np.asarray(v[: solution.iterations + 1]), solution.history)
    assert history.mu[-1] < 1e-7
    for residual in (history.primal, history.dual):
        rate = residual * history.tau / history.mu
        # Each direction is refined only to a thousandth of mu.
        np.testing.assert_allclose(rate[1:], rate[:-1], rtol=1e-2)
        np.testing.assert_allclose(rate[history.mu > 1e-4], rate[0], rtol=1e-6)


def total(name, field):
    return sum(int(getattr(solve(name, seed)[1], field)) for seed in range(10))


def test_the_refinements_save_work():
    assert (
        total("optimal", "iterations")
        < total("bfgs", "iterations")
        < total("no_corrector", "iterations")
    )
    assert total("skajaa_ye", "iterations") < total("plain_skajaa_ye", "iterations")
    # Two factorisations are the predictor's, and BFGS spares most of those that would correct.
    assert 2 <= total("skajaa_ye", "factorisations") / total("skajaa_ye", "iterations") < 2.5


def test_the_history_bounds_xi():
    assert 1 < jnp.max(solve("optimal", 0)[1].history.xi) < 1.2533
    assert 1 < jnp.max(solve("bfgs", 0)[1].history.xi) < 2


def test_another_method_is_centred_to_the_same_point():
    ours, theirs = solve("bfgs", 3)[1], solve("simplified", 3)[1]
    assert theirs.centred and theirs.centring_steps > 0
    np.testing.assert_allclose(theirs.x, ours.x, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ns.DahlAndersen(scaling="dfp"),
        lambda: ns.SkajaaYe(eta=0.9),
        lambda: ns.SkajaaYe(neighbourhood="wide"),
        lambda: ns.DualBarrier(embedding="half"),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match=r"scaling|eta|neighbourhood|embedding"):
        make()


def test_the_dual_barrier_method_leaves_the_edge_of_its_neighbourhood(data):
    problem = ns.read(data / "exp" / "mra02.cbf.gz")
    assert_status(problem, ns.solve(problem, ns.DualBarrier(), polish=False), "optimal")
