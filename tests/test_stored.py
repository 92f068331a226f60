"""What an earlier release stored still opens. Commit 6f49199 wrote the files in stored/."""

import pickle

import equinox as eqx
import jax
import numpy as np
from helpers import ROOT

import nsipm_jax as ns

STORED = ROOT / "tests" / "stored"


def test_a_cbf_file_a_layers_leaves_and_a_pickled_solution():
    problem = ns.read(STORED / "problem.cbf")
    assert [cone.dim for cone in problem.cones] == [3, 3, 1, 3] and problem.cones[0] == ns.PSD(2)
    solution, status = pickle.loads((STORED / "solution.pickle").read_bytes())
    assert isinstance(solution, ns.Solution) and status is ns.Status.optimal
    np.testing.assert_allclose(ns.solve(problem).z, solution.z, atol=1e-6)

    cones = [ns.PSD(2), ns.Power(0.5), ns.Nonnegative(1), ns.GeneralizedPower([0.5, 0.5], 1)]
    blank = ns.Problem(problem.c, 0 * problem.A, np.zeros(10), cones)
    layer = ns.ConicLayer(blank, trainable=("b", "A", "cones"))
    layer = eqx.tree_deserialise_leaves(STORED / "layer.eqx", layer)
    assert layer.problem.cones[1].alpha == 0.3 and len(jax.tree.leaves(layer)) == 4
    np.testing.assert_allclose(layer(problem.c), solution.x, atol=1e-6)
