"""Clarabel and ECOS on our problems. Each returns its answer in our form."""

import time
from typing import NamedTuple

import clarabel
import ecos
import numpy as np
import scipy.sparse as sp

import nsipm_jax as ns


class Answer(NamedTuple):
    status: str
    x: np.ndarray
    s: np.ndarray
    z: np.ndarray
    iterations: int
    seconds: float  # without set-up


def _rotation(cones):
    """The symmetric, orthogonal map of rotated cones to plain ones."""
    starts = np.cumsum([0, *(cone.dim for cone in cones)])
    first = starts[:-1][[isinstance(cone, ns.RotatedSecondOrder) for cone in cones]]
    diagonal, half = np.ones(starts[-1]), np.sqrt(0.5)
    diagonal[first], diagonal[first + 1] = half, -half
    cross = sp.coo_array((np.full(len(first), half), (first, first + 1)), (starts[-1],) * 2)
    return sp.csr_array(sp.diags_array(diagonal) + cross + cross.T)


def _clarabel_cone(cone):
    match cone:
        case ns.Zero():
            return clarabel.ZeroConeT(cone.dim)
        case ns.Nonnegative():
            return clarabel.NonnegativeConeT(cone.dim)
        case ns.SecondOrder() | ns.RotatedSecondOrder():
            return clarabel.SecondOrderConeT(cone.dim)
        case ns.Exponential():
            return clarabel.ExponentialConeT()
        case ns.Power():
            return clarabel.PowerConeT(float(cone.alpha))
        case ns.GeneralizedPower():
            return clarabel.GenPowerConeT(list(cone.alphas), cone.n)
        case ns.PSD():
            return clarabel.PSDTriangleConeT(cone.order)
    return None


def solve_with_clarabel(data, time_limit):
    P, c, A, b, cones = data
    theirs, R = list(map(_clarabel_cone, cones)), _rotation(cones)
    if None in theirs:
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    P, A = sp.csc_matrix(sp.triu(P)), sp.csc_matrix(R @ A).sorted_indices()
    solver = clarabel.DefaultSolver(P, c, A, R @ b, theirs, settings)
    start = time.perf_counter()
    result = solver.solve()
    seconds = time.perf_counter() - start
    status = {
        "Solved": "optimal",
        "PrimalInfeasible": "primal_infeasible",
        "DualInfeasible": "dual_infeasible",
    }.get(str(result.status), str(result.status))
    return Answer(
        status, np.array(result.x), R @ result.s, R @ result.z, result.iterations, seconds
    )


def solve_with_ecos(data, time_limit):
    P, c, A, b, cones = data
    kinds = [ns.Zero, ns.Nonnegative, ns.SecondOrder | ns.RotatedSecondOrder, ns.Exponential]
    rows, sizes, start = [[], [], [], []], [], 0
    for cone in cones:
        kind = next((k for k, cls in enumerate(kinds) if isinstance(cone, cls)), None)
        if kind is None or P.nnz:
            return None
        rows[kind] += [start + i for i in ((0, 2, 1) if kind == 3 else range(cone.dim))]
        sizes += [cone.dim] * (kind == 2)
        start += cone.dim
    R, equal, rest = _rotation(cones), rows[0], rows[1] + rows[2] + rows[3]
    A, b = sp.csr_matrix(R @ A), R @ b
    dims = {"l": len(rows[1]), "q": sizes, "e": len(rows[3]) // 3}
    equations = (A[equal].tocsc(), b[equal]) if equal else ()
    result = ecos.solve(c, A[rest].tocsc(), b[rest], dims, *equations, verbose=False)
    s, z, info = np.zeros(start), np.zeros(start), result["info"]
    s[rest], z[rest], z[equal] = result["s"], result["z"], result["y"]
    names = {0: "optimal", 1: "primal_infeasible", 2: "dual_infeasible"}
    status = names.get(info["exitFlag"], f"exit {info['exitFlag']}")
    return Answer(status, result["x"], R @ s, R @ z, info["iter"], info["timing"]["tsolve"])


PEERS = {"clarabel": solve_with_clarabel, "ecos": solve_with_ecos}
