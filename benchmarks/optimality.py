"""An independent check of an answer, in NumPy, on the original data."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import nsipm_jax as ns


class Arrays(NamedTuple):
    P: sp.csc_array
    c: np.ndarray
    A: sp.csc_array
    b: np.ndarray
    cones: tuple


def arrays(problem):
    def sparse(matrix):
        if not hasattr(matrix, "indices"):
            return sp.csc_array(np.asarray(matrix, float))
        entries = np.asarray(matrix.data, float), tuple(np.asarray(matrix.indices).T)
        return sp.csc_array(entries, shape=matrix.shape)

    c, b = np.asarray(problem.c, float), np.asarray(problem.b, float)
    P = sp.csc_array((len(c), len(c))) if problem.P is None else sparse(problem.P)
    return Arrays(P, c, sparse(problem.A), b, problem.cones)


def matrix(packed):
    i, j = np.tril_indices(int(np.sqrt(2 * len(packed))))
    full = np.zeros((i[-1] + 1,) * 2)
    full[i, j] = full[j, i] = packed / np.where(i == j, 1, np.sqrt(2))
    return full


def contains(cone, v, slack, dual=False):
    """Whether v is in the cone, or in its dual, once moved inwards by `slack`."""
    match cone:
        case ns.Dual():
            return contains(cone.cone, v, slack, not dual)
        case ns.Zero():
            return dual or bool(np.all(np.abs(v) <= slack))
        case ns.Nonnegative():
            return bool(np.all(v >= -slack))
        case ns.SecondOrder():
            return v[0] + slack >= np.linalg.norm(v[1:])
        case ns.RotatedSecondOrder():
            x = v[:2] + slack
            return x.min() >= 0 and 2 * x.prod() >= v[2:] @ v[2:]
        case ns.PSD():
            return np.linalg.eigvalsh(matrix(v))[0] >= -slack
        case ns.Exponential():
            x, y, z = (v[0] - v[1], -v[0], v[2]) if dual else v
            x, y, z = x - 2 * slack, y + slack, z + slack
            return y > 0 and z > 0 and y * np.log(z / y) >= x
        case ns.Power() | ns.GeneralizedPower():
            a = [cone.alpha, 1 - cone.alpha] if isinstance(cone, ns.Power) else cone.alphas
            x, a = v[: len(a)] + slack, np.asarray(a)
            mean = x.min() >= 0 and np.prod((x / a if dual else x) ** a)
            return x.min() >= 0 and mean >= np.linalg.norm(v[len(a) :])
    raise TypeError(f"no independent test for {cone}")


def in_cones(cones, v, tol, dual=False):
    blocks = np.split(v, np.cumsum([cone.dim for cone in cones]))
    return all(
        contains(cone, block, tol * (1 + _norm(block)), dual)
        for cone, block in zip(cones, blocks, strict=False)
    )


def _norm(v):
    return np.abs(v).max(initial=0)


def error(data, status, x, s, z, cone_tol=1e-9):
    """How far an answer is from the conditions of the status that it claims."""
    P, c, A, b, cones = data
    x, s, z = (np.asarray(v, float) for v in (x, s, z))
    finite = b < 1e20
    b = np.where(finite, b, 0)
    primal, dual = in_cones(cones, s, cone_tol), in_cones(cones, z, cone_tol, dual=True)
    if status == "optimal" and primal and dual:
        values = c @ x + x @ P @ x / 2, -b @ z - x @ P @ x / 2
        return max(
            _norm((A @ x + s - b)[finite]) / (1 + _norm(b)),
            _norm(P @ x + A.T @ z + c) / (1 + _norm(c)),
            abs(values[0] - values[1]) / max(1, min(map(abs, values))),
        )
    if status == "primal_infeasible" and dual and b @ z < 0:
        return _norm(A.T @ z) / -(b @ z)
    if status == "dual_infeasible" and primal and c @ x < 0:
        return max(_norm((A @ x + s)[finite]), _norm(P @ x)) / -(c @ x)
    return np.inf


def solution_error(problem, solution, cone_tol=1e-9):
    status = ns.Status(solution.status).name
    return error(arrays(problem), status, solution.x, solution.s, solution.z, cone_tol)
