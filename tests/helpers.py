"""Problems with a known answer."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from optimality import log_slope, packed, solution_error, spectral

import nsipm_jax as ns
from nsipm_jax._runtime.function import Traits
from nsipm_jax._runtime.kernel import is_for_the_engine
from nsipm_jax._runtime.routine import Routine

ROOT = Path(__file__).parents[1]


def python(*arguments, env=(), **options):
    environment = {**os.environ, **dict(env)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment, timeout=200, **options
    )


def assert_status(problem, solution, status, tol=1e-8):
    assert ns.Status(solution.status).name == status
    assert solution_error(problem, solution) <= 10 * tol


def exponential_barrier(s):
    x, y, z = s
    return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)


def complementary_pair(cone, random):
    """A point of the cone's boundary, and one of the dual's that is normal to it."""
    size = random.uniform(0.5, 2, 2)
    match cone:
        case ns.Dual():
            return complementary_pair(cone.cone, random)[::-1]
        case ns.Zero():
            return np.zeros(cone.dim), random.normal(size=cone.dim)
        case ns.Nonnegative():
            values, active = random.uniform(0.5, 2, cone.dim), np.arange(cone.dim) % 3 == 0
            return values * ~active, values * active
        case ns.SecondOrder():
            v = random.normal(size=cone.dim - 1)
            s, z = np.append(np.linalg.norm(v), v), np.append(np.linalg.norm(v), -v)
        case ns.RotatedSecondOrder():
            v = random.normal(size=cone.dim - 2)
            s, z = np.append([1, v @ v / 2], v), np.append([v @ v / 2, 1], -v)
        case ns.Exponential() | ns.BarrierCone():
            x = random.uniform(-1, 1)
            s, z = np.array([x, 1, np.exp(x)]), np.array([-1, x - 1, np.exp(-x)])
        case ns.Power() | ns.GeneralizedPower():
            a = np.array(
                [cone.alpha, 1 - cone.alpha] if isinstance(cone, ns.Power) else cone.alphas
            )
            x, v = random.uniform(0.5, 2, len(a)), random.normal(size=cone.dim - len(a))
            mean, v = np.prod(x**a), v / np.linalg.norm(v)
            s, z = np.append(x, mean * v), np.append(a * mean / x, -v)
        case ns.PSD():
            Q, (i, j) = (
                np.linalg.qr(random.normal(size=(cone.order,) * 2))[0],
                np.tril_indices(cone.order),
            )
            halves = Q[:, 1:] @ Q[:, 1:].T, Q[:, :1] @ Q[:, :1].T
            s, z = (half[i, j] * np.where(i == j, 1, np.sqrt(2)) for half in halves)
        case _:
            s, z = natural_pair(cone, random)
    return size[0] * s, size[1] * z


def random_matrix(random, order, hermitian=False):
    M = random.normal(size=(order, order))
    return M + 1j * random.normal(size=M.shape) if hermitian else M


def definite(random, order, hermitian=False):
    M = random_matrix(random, order, hermitian)
    return M @ M.conj().T / order + np.eye(order) / 2


def natural_pair(cone, random):
    if isinstance(cone, ns.RelativeEntropy):
        p, q = random.uniform(0.5, 2, (2, cone.n))
        return np.r_[p @ np.log(p / q), p, q], np.r_[1, -np.log(p / q) - 1, p / q]
    if isinstance(cone, ns.SpectralNorm):
        U, values, Vt = np.linalg.svd(random.normal(size=(cone.rows, cone.columns)), False)
        k = (len(values) + 1) // 2
        values = np.minimum(values / values[k - 1], 1)
        return np.append(1, U * values @ Vt), np.append(k, -U[:, :k] @ Vt[:k])
    hermitian, n = getattr(cone, "hermitian", True), cone.order
    X, Y = (definite(random, n, hermitian) for _ in range(2))
    log_X, pack = spectral(np.log, X), lambda M: packed(M if hermitian else M.real, hermitian)
    match cone:
        case ns.HermitianPSD():
            low = spectral(lambda x: x == x[0], X)
            return pack(np.eye(n) - low), pack(low)
        case ns.LogDet():
            t = np.trace(log_X).real
            return np.r_[t, 1, pack(X)], np.r_[-1, t - n, pack(np.linalg.inv(X))]
        case ns.QuantumEntropy():
            t = -np.vdot(X, log_X).real
            return np.r_[t, 1, pack(X)], np.r_[-1, np.trace(X).real, pack(-log_X - np.eye(n))]
    change = log_X - spectral(np.log, Y)
    s = np.r_[np.vdot(X, change).real, pack(X), pack(Y)]
    return s, np.r_[1, pack(-change - np.eye(n)), pack(log_slope(Y, X))]


# An eager call would compile a barrier cone's search again for each problem.
central_point = jax.jit(lambda cone: cone._central_point())


def planted(cones, seed, status="optimal", n=None, sparse=True, quadratic=False, off=()):
    """A random problem with the given status, and the x of its planted point.

    All problems with the same cones share a structure. The cones whose indices are in
    `off` constrain nothing.
    """
    random = np.random.default_rng(seed)
    m = sum(cone.dim for cone in cones)
    n = n or m - 1
    pairs = [complementary_pair(cone, random) for cone in cones]
    A, x = random.normal(size=(m, n)) / np.sqrt(n), random.normal(size=n)
    starts = np.cumsum([0, *(cone.dim for cone in cones)])
    for k in off:
        A[starts[k] : starts[k + 1]] = 0
        pairs[k] = np.asarray(central_point(cones[k])), np.zeros(cones[k].dim)
    s, z = map(np.concatenate, zip(*pairs, strict=True))
    B = random.normal(size=(n, n)) / np.sqrt(n)
    P = (B.T @ B + np.eye(n)) * quadratic
    inside = np.concatenate([central_point(cone) for cone in cones])
    b, c = A @ x + s, -P @ x - A.T @ z
    if status == "primal_infeasible":
        z = z + inside
        A -= np.outer(z, z @ A) / (z @ z)
        b, c = b - z * (b @ z + 1) / (z @ z), -A.T @ inside
    if status == "dual_infeasible":
        A -= np.outer(A @ x + s + inside, x) / (x @ x)
        away = np.eye(n) - np.outer(x, x) / (x @ x)
        P, b, c = away @ P @ away, inside, c - x * (c @ x + 1) / (x @ x)

    def stored(matrix):
        where = tuple(np.indices(matrix.shape).reshape(2, -1))
        return sp.coo_array((matrix.ravel(), where)) if sparse else matrix

    return ns.Problem(c, stored(A), b, cones, stored(P) if quadratic else None), x


def softmax_problem(n, dtype=float):
    """With c = softmax_cost(q), the first n entries of x are softmax(q)."""
    rows = np.concatenate([np.zeros(n, int), 1 + 3 * np.arange(n), 2 + 3 * np.arange(n)])
    cols = np.concatenate([np.arange(n), n + np.arange(n), np.arange(n)])
    A = sp.coo_array((np.repeat([1, -1, -1], n).astype(dtype), (rows, cols)), (1 + 3 * n, 2 * n))
    b = np.append(1, np.tile([0, 0, 1], n)).astype(dtype)
    return ns.Problem(np.zeros(2 * n, dtype), A, b, [ns.Zero(1), *[ns.Exponential()] * n])


def softmax_cost(q, temperature=1.0):
    return -jnp.append(q, temperature * jnp.ones_like(q))


def softmax_of_three(q, **options):
    return ns.solve(softmax_problem(3, q.dtype).replace(c=softmax_cost(q)), **options).x[:3]


def scanned_softmax(length):
    """For a batch: the value and the gradient of that many solves, each fed the last answer."""

    def scanned(q):
        return jax.lax.scan(lambda q, _: (q + softmax_of_three(q), None), q, length=length)[0][0]

    return jax.vmap(jax.value_and_grad(scanned))


def relative_error(value, truth):
    return np.linalg.norm(np.ravel(value - truth)) / np.linalg.norm(np.ravel(truth))


def on_engine(f):
    """`f`, as a routine."""

    def result(*types):
        with is_for_the_engine(True):
            return jax.eval_shape(f, *types)

    return Routine(f, result, Traits(f)).__call__


def quasi_definite():
    """A mesh, a chain and some dense rows: cliques, levels, a panel and a top."""
    random, line = (
        np.random.default_rng(0),
        sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(16, 16)),
    )
    mesh = sp.block_diag([sp.kronsum(line, line), sp.eye_array(300, k=1)])
    dense = sp.hstack([sp.coo_array((30, 256)), np.ones((30, 300))])
    lower = sp.tril(sp.block_array([[mesh + mesh.T, dense.T], [dense, None]]), -1).tocoo()
    lower.data = random.uniform(-1, 1, lower.nnz)
    signs = np.repeat([1, -1], [556, 30])
    return lower, signs, signs * np.where(signs > 0, 5.0, 1e-3)


def entropy_model():
    """Softmax, times the total. Its dual is log sum exp, less 1 and the total's logarithm."""
    import cvxpy as cp

    x, q, total = cp.Variable(3, name="x"), cp.Parameter(3, name="q"), cp.Parameter(name="total")
    budget = cp.sum(x) == total
    problem = cp.Problem(cp.Maximize(q @ x + cp.sum(cp.entr(x))), [budget])
    return problem, [q, total], [x, budget.dual_variables[0]]
