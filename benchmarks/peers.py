"""Other solvers on our problems. Each returns its answer in our form."""

import time
import warnings
from typing import NamedTuple

import clarabel
import ecos
import moreau
import numpy as np
import scipy.sparse as sp

import nsipm_jax as ns

_ECOS_KINDS = [ns.Zero, ns.Nonnegative, ns.SecondOrder | ns.RotatedSecondOrder, ns.Exponential]
_LARGEST_QOCO_CONE = 1000  # it has no time limit, and takes minutes on a larger one
_STATUSES = {
    "Solved": "optimal",
    "PrimalInfeasible": "primal_infeasible",
    "DualInfeasible": "dual_infeasible",
}


class Answer(NamedTuple):
    status: str
    x: np.ndarray
    s: np.ndarray
    z: np.ndarray
    iterations: int
    seconds: float  # without set-up
    set_up: float = 0.0  # seconds, where they are measured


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
    b, first = R @ b, time.perf_counter()
    solver = clarabel.DefaultSolver(P, c, A, b, theirs, settings)
    start = time.perf_counter()
    result = solver.solve()
    seconds = time.perf_counter() - start
    status = _STATUSES.get(str(result.status), str(result.status))
    return Answer(
        status,
        np.array(result.x),
        R @ result.s,
        R @ result.z,
        result.iterations,
        seconds,
        start - first,
    )


def _by_kind(cones, kinds):
    """The cones of each kind, and their rows. None if some cone is of no such kind."""
    chosen, rows, start = [[] for _ in kinds], [[] for _ in kinds], 0
    for cone in cones:
        kind = next((k for k, cls in enumerate(kinds) if isinstance(cone, cls)), None)
        if kind is None:
            return None
        chosen[kind].append(cone)
        rows[kind] += range(start, start + cone.dim)
        start += cone.dim
    return chosen, rows


def for_moreau(cones):
    """Its cones, and the matrix that puts our rows in its order."""
    if (found := _by_kind(cones, [*_ECOS_KINDS, ns.Power])) is None:
        return None
    (_, _, second_order, exponential, power), rows = found
    layout = moreau.Cones(
        num_zero_cones=len(rows[0]),
        num_nonneg_cones=len(rows[1]),
        so_cone_dims=[cone.dim for cone in second_order],
        num_exp_cones=len(exponential),
        power_alphas=[float(cone.alpha) for cone in power],
    )
    return layout, _rotation(cones)[np.concatenate(rows).astype(int)]


def solve_with_moreau(data, time_limit):
    P, c, A, b, cones = data
    try:
        if (form := for_moreau(cones)) is None:
            return None
        layout, R = form
        P, A = sp.csr_array(P).sorted_indices(), sp.csr_array(R @ A).sorted_indices()
        solver = moreau.Solver(P, c, A, R @ b, layout, moreau.Settings(time_limit=time_limit))
    except ValueError:  # such as a second-order cone of one row
        return None
    result, info = solver.solve(), solver.info
    status = _STATUSES.get(info.status.name, info.status.name)
    return Answer(status, result.x, result.s @ R, result.z @ R, info.iterations, info.solve_time)


def solve_with_ecos(data, time_limit):
    P, c, A, b, cones = data
    if P.nnz or (found := _by_kind(cones, _ECOS_KINDS)) is None:
        return None
    chosen, rows = found
    rows[3] = np.reshape(rows[3], (-1, 3))[:, [0, 2, 1]].ravel().tolist()
    R, equal, rest = _rotation(cones), rows[0], rows[1] + rows[2] + rows[3]
    A, b = sp.csr_matrix(R @ A), R @ b
    dims = {"l": len(rows[1]), "q": [cone.dim for cone in chosen[2]], "e": len(rows[3]) // 3}
    equations = (A[equal].tocsc(), b[equal]) if equal else ()
    result = ecos.solve(c, A[rest].tocsc(), b[rest], dims, *equations, verbose=False)
    s, z, info = np.zeros(len(b)), np.zeros(len(b)), result["info"]
    s[rest], z[rest], z[equal] = result["s"], result["z"], result["y"]
    names = {0: "optimal", 1: "primal_infeasible", 2: "dual_infeasible"}
    status = names.get(info["exitFlag"], f"exit {info['exitFlag']}")
    return Answer(status, result["x"], R @ s, R @ z, info["iter"], info["timing"]["tsolve"])


def solve_with_piqp(data, time_limit):
    """The first row that bounds a variable on either side is given as a bound."""
    import piqp

    P, c, A, b, cones = data
    if (found := _by_kind(cones, _ECOS_KINDS[:2])) is None:
        return None
    (equal, rest), A = (np.array(rows, int) for rows in found[1]), sp.csr_array(A)
    single = rest[np.diff(A.indptr)[rest] == 1]
    sides, bounds = [], []
    for sign in (-1, 1):
        rows = single[sign * A.data[A.indptr[single]] > 0]
        cols, first = np.unique(A.indices[A.indptr[rows]], return_index=True)
        sides.append((rows := rows[first], cols, entries := A.data[A.indptr[rows]]))
        bounds.append(np.full(len(c), sign * np.inf))
        bounds[-1][cols], rest = b[rows] / entries, np.setdiff1d(rest, rows)
    solver, (E, G) = piqp.SparseSolver(), (sp.csc_matrix(A[rows]) for rows in (equal, rest))
    solver.setup(sp.csc_matrix(P), c, E, b[equal], G, np.full(len(rest), -np.inf), b[rest], *bounds)
    start = time.perf_counter()
    status = solver.solve().name.removeprefix("PIQP_").lower().replace("solved", "optimal")
    seconds, result, z = time.perf_counter() - start, solver.result, np.zeros(len(b))
    z[equal], z[rest] = result.y, result.z_u
    for (rows, cols, entries), own in zip(sides, (result.z_bl, result.z_bu), strict=True):
        z[rows] = own[cols] / abs(entries)
    x, s = np.array(result.x), np.maximum(b - A @ result.x, 0)
    s[equal] = 0
    return Answer(status, x, s, z, result.info.iter, seconds)


def solve_with_qoco(data, time_limit):
    import qoco

    P, c, A, b, cones = data
    if (found := _by_kind(cones, _ECOS_KINDS[:3])) is None:
        return None
    (*_, second_order), (equal, bounds, curved) = found
    R, rest, sizes = _rotation(cones), bounds + curved, [cone.dim for cone in second_order]
    if max(sizes, default=0) > _LARGEST_QOCO_CONE:
        return None
    A, b, solver = sp.csr_matrix(R @ A), R @ b, qoco.QOCO()
    E, G = ((A[rows].tocsc(), b[rows]) if rows else (None, None) for rows in (equal, rest))
    P = sp.csc_matrix(sp.triu(P)) if P.nnz else None
    solver.setup(len(c), len(rest), len(equal), P, c, *E, *G, len(bounds), len(sizes), sizes)
    start = time.perf_counter()
    result = solver.solve()
    seconds, s, z = time.perf_counter() - start, np.zeros(len(b)), np.zeros(len(b))
    s[rest], z[rest], z[equal] = result.s, result.z, result.y
    status = {"QOCO_SOLVED": "optimal"}.get(result.status, result.status)
    return Answer(status, np.array(result.x), R @ s, R @ z, result.iters, seconds)


def _in_full_matrices(data):
    """A semidefinite program's scalar rows, its orders, and the map that unpacks its rows."""
    found = _by_kind(data.cones, [ns.Nonnegative, ns.PSD])
    if data.P.nnz or found is None or not found[0][1]:
        return None
    (_, matrices), (scalars, rows) = found
    blocks = [sp.eye_array(len(scalars))]
    for cone in matrices:
        (i, j), n = np.tril_indices(cone.order), cone.order
        weights, places = np.where(i == j, 0.5, np.sqrt(0.5)), np.arange(cone.dim)
        where = np.append(i * n + j, j * n + i), np.tile(places, 2)
        blocks.append(sp.coo_array((np.tile(weights, 2), where), (n * n, cone.dim)))
    E = sp.block_diag(blocks, "csc")[:, np.argsort(scalars + rows)]
    return len(scalars), [cone.order for cone in matrices], E


def solve_with_sdpa(data, time_limit):
    """Its primal, like that of QICS, is our dual."""
    import sdpap

    if (form := _in_full_matrices(data)) is None:
        return None
    (scalars, orders, E), (_, c, A, b, _) = form, data
    cones = sdpap.SymCone(l=scalars, s=tuple(orders)), sdpap.SymCone(f=len(c))
    with warnings.catch_warnings(action="ignore"):
        z, x, _, times, info = sdpap.solve(
            sp.csc_matrix((E @ A).T), -c, E @ b, *cones, {"print": "no"}
        )
    x, status = (
        x.toarray().ravel(),
        {"pdOPT": "optimal"}.get(info["phasevalue"], info["phasevalue"]),
    )
    return Answer(status, x, b - A @ x, z.toarray().ravel() @ E, info["iteration"], times["sdpa"])


def solve_with_qics(data, time_limit):
    import qics

    if (form := _in_full_matrices(data)) is None:
        return None
    (scalars, orders, E), (_, c, A, b, _) = form, data
    cones = [qics.cones.NonNegOrthant(scalars)] * (scalars > 0)
    cones += map(qics.cones.PosSemidefinite, orders)
    model = qics.Model((E @ b)[:, None], sp.csr_matrix((E @ A).T), -c[:, None], cones=cones)
    found = qics.Solver(model, max_time=time_limit, verbose=0).solve()
    x, z = -found["y_opt"].ravel(), found["x_opt"].ravel() @ E
    names = {"pinfeas": "dual_infeasible", "dinfeas": "primal_infeasible"}
    status = names.get(found["sol_status"], found["sol_status"])
    return Answer(status, x, b - A @ x, z, found["num_iter"], found["solve_time"])


PEERS = {
    "clarabel": solve_with_clarabel,
    "ecos": solve_with_ecos,
    "moreau": solve_with_moreau,
    "piqp": solve_with_piqp,
    "qoco": solve_with_qoco,
    "sdpa": solve_with_sdpa,
    "qics": solve_with_qics,
}
