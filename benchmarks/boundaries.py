"""Points on the boundaries of the cones with their normals, and the faces that they lie in.

Each pair is analytic in a vector of parameters, so a complex step gives its derivative.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from optimality import matrix, packed

import nsipm_jax as ns


def exponential_barrier(s):
    x, y, z = s
    return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)


def infinity_norm_barrier(s):
    return -jnp.log(s[0] ** 2 - s[1:] ** 2).sum() + (len(s) - 2) * jnp.log(s[0])


def _unit(v):
    return v / np.sqrt(v @ v)


def _rotation(v, order):
    """Cayley's transform of the skew matrix with the first entries of v."""
    upper, below = np.zeros((order, order), v.dtype), np.tril_indices(order, -1)
    upper[below] = v[: len(below[0])]
    return np.linalg.solve(np.eye(order) + upper - upper.T, np.eye(order) - upper + upper.T)


def _spectrum(v, order):
    """Eigenvectors, and the logarithms of the eigenvalues."""
    return _rotation(v[order:], order), v[:order] / 2


def _natural_pair(cone, v):
    if isinstance(cone, ns.RelativeEntropy):
        p, q = np.split(np.exp(v[: 2 * cone.n] / 3), 2)
        return np.r_[p @ np.log(p / q), p, q], np.r_[1, -np.log(p / q) - 1, p / q]
    if isinstance(cone, ns.SpectralNorm):  # with all singular values tied
        rank, shares = cone.rows, np.exp(v[: cone.rows] / 3)
        U, Vt = _rotation(v[rank:], rank), _rotation(v[::-1], cone.columns)[:rank]
        return np.append(1, U @ Vt), np.append(shares.sum(), -(U * shares) @ Vt)
    n = cone.order
    Q, logs = _spectrum(v, n)
    x = np.exp(logs)
    X, log_X = Q * x @ Q.T, Q * logs @ Q.T
    if isinstance(cone, ns.LogDet):
        return np.r_[logs.sum(), 1, packed(X)], np.r_[-1, logs.sum() - n, packed(Q / x @ Q.T)]
    if isinstance(cone, ns.QuantumEntropy):
        return np.r_[-x @ logs, 1, packed(X)], np.r_[-1, x.sum(), packed(-log_X - np.eye(n))]
    R, logs = _spectrum(v[::-1], n)
    y, change = np.exp(logs), log_X - R * logs @ R.T
    slopes = (logs[:, None] - logs + np.eye(n)) / (y[:, None] - y + np.diag(y))
    s = np.r_[np.sum(X * change), packed(X), packed(R * y @ R.T)]
    return s, np.r_[1, packed(-change - np.eye(n)), packed(R @ (R.T @ X @ R * slopes) @ R.T)]


def boundary_pair(cone, u):
    """A point of the cone's boundary and a normal to it. `u` has `cone.dim + 2` entries."""
    if isinstance(cone, ns.Dual):
        return boundary_pair(cone.cone, u)[::-1]
    size, v = np.exp(u[:2] / 3), u[2:]
    match cone:
        case ns.Zero():
            s, z = np.zeros(cone.dim), v[: cone.dim]
        case ns.Nonnegative():
            values, active = np.exp(v[: cone.dim] / 3), np.arange(cone.dim) % 2 == 0
            s, z = values * ~active, values * active
        case ns.SecondOrder():
            v = _unit(v[: cone.dim - 1])
            s, z = np.append(1, v), np.append(1, -v)
        case ns.RotatedSecondOrder():
            v = v[: cone.dim - 2] / 2
            s, z = np.append([1, v @ v / 2], v), np.append([v @ v / 2, 1], -v)
        case ns.Exponential() | ns.BarrierCone():
            x = v[0] / 2
            s, z = np.array([x, 1, np.exp(x)]), np.array([-1, x - 1, np.exp(-x)])
        case ns.Power() | ns.GeneralizedPower():
            a = np.r_[cone.alpha, 1 - cone.alpha] if isinstance(cone, ns.Power) else cone.alphas
            x, v = np.exp(v[: len(a)] / 3), v[len(a) : cone.dim]
            mean, v = np.prod(x**a), _unit(v)
            s, z = np.append(x, mean * v), np.append(a * mean / x, -v)
        case ns.PSD():
            v = _unit(v[: cone.order])
            s, z = packed(np.outer(v, v)), packed(np.eye(cone.order) - np.outer(v, v))
        case _:
            s, z = _natural_pair(cone, v)
    return size[0] * s, size[1] * z


def tied_pair(cone, u):
    """(t, x) with t the norm of x and a normal to it, where the norm has no derivative.

    Linear rows stand for -t <= x <= t, and a barrier cone for the same as one cone.
    """
    shares = np.exp(u[2:] / 3)
    match cone:
        case ns.Nonnegative():
            half = shares[: cone.dim // 2]
            return np.ones(1 + len(half)) * np.exp(u[0] / 3), np.append(half, 0 * half)
        case ns.BarrierCone():
            return np.ones(cone.dim) * np.exp(u[0] / 3), np.append(shares[1:].sum(), -shares[1:])
        case ns.SecondOrder():
            return 0 * shares, np.append(2 * shares[0], _unit(u[3:]) * shares[0])
    return boundary_pair(cone, u)


def face(cone, v):
    """A basis of the face that v lies in, of the cone or of its dual."""
    cone = cone.cone if isinstance(cone, ns.Dual) else cone
    if isinstance(cone, ns.Zero | ns.Nonnegative):
        return np.eye(cone.dim)[:, v != 0]
    if isinstance(cone, ns.PSD):
        Q = scipy.linalg.orth(matrix(v), 1e-9).T
        spans = [packed(np.outer(p, q) + np.outer(q, p)) for p in Q for q in Q]
        return scipy.linalg.orth(np.transpose(spans), 1e-9)
    if isinstance(cone, ns.SpectralNorm):
        U, values, Vt = np.linalg.svd(v[1:].reshape(cone.rows, cone.columns), False)
        if not np.isclose(v[0], values[0]):
            spans = (np.outer(p, q) + np.outer(q, p) for p in U.T for q in U.T)
            spans = [np.append(np.trace(S), S @ U @ Vt) for S in spans]
            return scipy.linalg.orth(np.transpose(spans), 1e-9)
    return _unit(v)[:, None]
