"""CVXPY problems whose sizes or patterns change from one to the next."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nsipm_jax as ns


def cvar(random):
    """A portfolio on a window of 200 to 206 days, with some returns exactly zero."""
    days, assets = random.integers(200, 207), 20
    returns = random.normal(5e-4, 1e-2, (days, assets)) * (random.random((days, assets)) > 0.02)
    w, level = cp.Variable(assets), cp.Variable()
    risk = level + cp.sum(cp.pos(-returns @ w - level)) / (0.05 * days)
    return cp.Problem(cp.Minimize(risk - returns.mean(0) @ w), [cp.sum(w) == 1, w >= 0])


def logistic(random):
    """Lasso logistic regression on 80 to 120 samples of 8 to 11 features."""
    samples, features = random.integers(80, 121), random.integers(8, 12)
    X = random.normal(size=(samples, features))
    y = np.sign(X @ random.normal(size=features) + random.normal(size=samples))
    w = cp.Variable(features)
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / samples
    return cp.Problem(cp.Minimize(loss + 0.02 * cp.norm1(w)))


def incidence(random):
    """Of a graph of 10 to 15 nodes and 25 to 40 edges."""
    nodes, edges = random.integers(10, 16), random.integers(25, 41)
    pairs = np.transpose(np.triu_indices(nodes, 1))
    ends = pairs[random.choice(len(pairs), edges, replace=False)]
    where = ends.ravel(), np.repeat(np.arange(edges), 2)
    return sp.csr_array((np.ones(2 * edges), where), (nodes, edges))


def matching(random):
    """A quadratic matching on such a graph."""
    B = incidence(random)
    x, weights = cp.Variable(B.shape[1]), random.random(B.shape[1])
    return cp.Problem(cp.Maximize(weights @ x - cp.sum_squares(x) / 2), [B @ x <= 1, x >= 0])


def matching_problem(random):
    """The same without CVXPY."""
    nodes, edges = (B := incidence(random)).shape
    A, b = sp.vstack([B, -sp.eye_array(edges)]), np.append(np.ones(nodes), np.zeros(edges))
    return ns.Problem(-random.random(edges), A, b, [ns.Nonnegative(len(b))], sp.eye_array(edges))


def ridge(random):
    """Least squares with a bound on the norm, on a window that keeps growing or shrinking."""
    samples, features = random.integers(300, 500), 25
    X, y, w = random.normal(size=(samples, features)), random.normal(size=samples), cp.Variable(25)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y)), [cp.norm(w) <= 0.1])


def svm(random):
    """A support vector machine on data of which a fifth is nonzero."""
    samples, features = random.integers(200, 260), random.integers(40, 50)
    X = sp.random_array((samples, features), density=0.2, rng=random)
    y, w, shift = random.choice([-1, 1], samples), cp.Variable(features), cp.Variable()
    hinge = cp.sum(cp.pos(1 - cp.multiply(y, X @ w + shift)))
    return cp.Problem(cp.Minimize(hinge + cp.sum_squares(w)))


def trend(random):
    """Trend filtering of a signal of 300 to 400 points."""
    y = np.cumsum(random.normal(size=random.integers(300, 400)))
    x = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(cp.norm(x - y) + cp.norm1(cp.diff(x, 2))))


def control(random):
    """Predictive control, written as a loop. Its horizon of 15 to 25 steps keeps changing."""
    steps, fixed = random.integers(15, 26), np.random.default_rng(0)
    A, B = np.eye(4) + 0.1 * fixed.normal(size=(4, 4)), fixed.normal(size=(4, 2))
    x, u = cp.Variable((4, steps + 1)), cp.Variable((2, steps))
    rules = [x[:, 0] == random.normal(size=4)]
    for t in range(steps):
        rules += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.abs(u[:, t]) <= 0.3]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules)


def max_cut(random):
    """The semidefinite relaxation on a graph of 10 to 15 nodes."""
    B = incidence(random)
    X, degrees = cp.Variable((B.shape[0],) * 2, PSD=True), B.sum(1)
    laplacian = 2 * np.diag(degrees) - (B @ B.T).toarray()
    return cp.Problem(cp.Maximize(cp.trace(laplacian @ X)), [cp.diag(X) == 1])


STREAMS = {f.__name__: f for f in (cvar, logistic, matching, ridge, svm, trend, control, max_cut)}
