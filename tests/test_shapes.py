"""The annotations, with their shapes, hold when the code is traced with its lengths known."""

import sys

import pytest
from helpers import python

CHECKED = """
import jaxtyping
layers = "_algebra _cones _linalg _methods _model _prepare _program _solve".split()
with jaxtyping.install_import_hook([f"nsipm_jax.{name}" for name in layers], "beartype.beartype"):
    import nsipm_jax as ns
import jax, jax.numpy as jnp, pytest
from helpers import exponential_barrier, planted
jax.config.update("jax_enable_x64", True)

with pytest.raises(jaxtyping.TypeCheckError):
    ns._algebra.vectors.max_norm(jnp.ones((2, 2)))

few = [ns.Zero(2), ns.Nonnegative(3), ns.Exponential()]
rest = [ns.SecondOrder(5), ns.RotatedSecondOrder(3), ns.PSD(2), ns.Dual(ns.Power(0.3))]
rest += [ns.GeneralizedPower([0.4, 0.6], 1), ns.BarrierCone(exponential_barrier, [-1.0, 1, 1])]
rest += [ns.PSD(3), ns.Dual(ns.RelativeEntropy(2)), ns.QuantumEntropy(2, True)]
problem, _ = planted(few + rest, 0, quadratic=True)
jax.jit(jax.grad(lambda p: ns.solve(p).objective)).lower(problem)
problem, _ = planted(few, 0, sparse=False)

@jax.jit
def one_from_another(problem):
    start = ns.solve(problem, ns.DualBarrier(), history=True, time_limit=1e3)
    return ns.solve(problem, ns.SkajaaYe(), warm_start=start, smoothing=0.1)

one_from_another.lower(problem)
"""


@pytest.mark.long
def test_annotations_hold_on_small_problems():
    result = python("-c", CHECKED, env={"PYTHONPATH": ":".join(sys.path), "NSIPM_NATIVE": "0"})
    assert result.returncode == 0, result.stderr[-3000:]
