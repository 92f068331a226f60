"""Textbook layers as their papers write them, in JAX's 32-bit mode, beside independent references.

    python benchmarks/textbook.py [LAYER ...] [--items 1000] [--seed 0]

Each item's output is differentiated in reverse mode, and compared along a random change of the
inputs with central differences of a reference in float64. The references use NumPy and SciPy alone.
An item is wrong if its output is off by more than 1e-4, or a `centred` derivative by more than 2e-3
of one plus the norm of its terms.
"""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import scipy.special

import nsipm_jax as ns
from nsipm_jax.cvxpy import Layer

_STEP = 1e-6  # of the central differences


class Example(NamedTuple):
    layer: Layer
    draw: Callable  # from a generator and a count to a batch of each input
    reference: Callable  # from one item's inputs to its output
    parameters: Callable = lambda *inputs: inputs  # in JAX, as a network would compute them


def _newton(slopes, y):
    """Minimises a convex function, from its gradient and Hessian."""
    for _ in range(500):
        gradient, hessian = slopes(y)
        step = -np.linalg.solve(hessian + 1e-14 * np.eye(len(y)), gradient)
        if np.abs(gradient).max() < 1e-13:
            return y + step
        step /= max(1, np.abs(step).max() / 10)
        while not slopes(y + step)[0] @ step < -gradient @ step / 4:
            step /= 2
        y = y + step
    raise RuntimeError("the reference did not converge")


def _by_duality(A, b, x_of, y=None):
    """The x with Ax = b among x_of(A'y), which gives each entry with its slope."""
    basis = scipy.linalg.orth(A)
    A, b = basis.T @ A, basis.T @ b

    def slopes(y):
        x, slope = x_of(y @ A)
        return A @ x - b, A * slope @ A.T

    with np.errstate(all="ignore"):
        return x_of(_newton(slopes, np.zeros(len(b)) if y is None else y @ basis) @ A)[0]


def _projection(A, b, q):
    """Of q on {x >= 0 : Ax = b}. A smoothed max(v, 0) finds the entries that are zero."""
    basis = scipy.linalg.orth(A)
    A, b, y = basis.T @ A, basis.T @ b, np.zeros(basis.shape[1])

    def slopes(width, y):
        root = np.sqrt((v := q + y @ A) ** 2 + width**2)
        x = np.where(v > 0, v + root, width**2 / (root + np.abs(v))) / 2
        return A @ x - b, A * (x / root) @ A.T

    for width in 10.0 ** -np.arange(0, 7, 2):
        y = _newton(functools.partial(slopes, width), y)
    free = q + y @ A > 1e-7
    return free * q + free * np.linalg.lstsq(A * free, b - A @ (free * q), 1e-10)[0]


def _margins(m, n):
    return np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])


def transport(n=16, weight=0.01, empty=0.0):
    """Cuturi's entropic transport. The margins are softmaxes, in which some bins may be empty."""
    plan, cost, rows, cols = cp.Variable((n, n)), *map(cp.Parameter, [(n, n), n, n])
    objective = cp.Minimize(cp.sum(cp.multiply(cost, plan) - weight * cp.entr(plan)))
    problem = cp.Problem(objective, [cp.sum(plan, 1) == rows, cp.sum(plan, 0) == cols])

    def draw(random, count):
        logits = random.normal(size=(2, count, n))
        logits[..., 2:][random.random((2, count, n - 2)) < empty] = -np.inf
        return random.random((count, n, n)), *logits

    def reference(cost, *logits):
        rows, cols = map(scipy.special.softmax, logits)
        is_used, plan = np.outer(rows > 0, cols > 0), np.zeros((n, n))
        A, b = _margins(n, n)[:, is_used.ravel()], np.append(rows, cols)
        plan[is_used] = _by_duality(A, b, lambda v: [np.exp(v - cost[is_used] / weight)] * 2)
        return plan

    def parameters(cost, *logits):
        return cost, *map(jax.nn.softmax, logits)

    return Example(Layer(problem, [cost, rows, cols], [plan]), draw, reference, parameters)


def grid(side):
    """The edges that lead right or down, their matrix, and the supplies of all pairs they join."""
    nodes = list(itertools.product(range(side), repeat=2))
    pairs = [(p, q) for p, q in itertools.permutations(nodes, 2) if p[0] <= q[0] and p[1] <= q[1]]
    edges = [(p, q) for p, q in pairs if sum(q) - sum(p) == 1]
    A, supplies = (
        np.array([[(v == p) - (v == q) for v in nodes] for p, q in group], float)
        for group in (edges, pairs)
    )
    return np.array(edges), A.T, supplies


def shortest_path(side=4, smoothing=0.1):
    """Mandi and Guns's central point of the linear program, between any two nodes."""
    edges, A, supplies = grid(side)
    flow, cost, supply = cp.Variable(len(edges)), cp.Parameter(len(edges)), cp.Parameter(len(A))
    problem = cp.Problem(cp.Minimize(cost @ flow), [A @ flow == supply, flow >= 0])

    def draw(random, count):
        return random.uniform(0.1, 1, (count, len(edges))), random.choice(supplies, count)

    def reference(cost, supply):
        first, last = (
            np.unravel_index(k, (side, side)) for k in (supply.argmax(), supply.argmin())
        )
        is_usable, flow = np.all((first <= edges) & (edges <= last), (1, 2)), np.zeros(len(edges))

        def central(v):
            x = np.where(v < cost[is_usable], smoothing / (cost[is_usable] - v), np.nan)
            return x, x**2 / smoothing

        flow[is_usable] = _by_duality(A[:, is_usable], supply.round(), central)
        return flow

    def parameters(cost, supply):
        return cost, jax.lax.stop_gradient(supply)

    layer = Layer(problem, [cost, supply], [flow], smoothing=smoothing)
    return Example(layer, draw, reference, parameters)


def _projecting(A, b, draw):
    x, q = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1])
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x) / 2 - q @ x), [sp.csr_array(A) @ x == b, x >= 0]
    )
    return Example(Layer(problem, [q], [x]), draw, functools.partial(_projection, A, b))


def matching(n=8):
    """Wilder, Dilkina and Tambe's bipartite matching with a quadratic penalty."""

    def draw(random, count):
        return (2 * random.random((count, n * n)),)

    return _projecting(_margins(n, n), np.ones(2 * n), draw)


def sudoku():
    """Amos and Kolter's 4 x 4 layer, with all of the rules: 64 equations of rank 40."""
    row, col, digit = np.indices((4, 4, 4)).reshape(3, -1)
    keys = (row, col), (row, digit), (col, digit), (row // 2 * 2 + col // 2, digit)
    A = np.vstack([np.eye(16)[4 * first + second].T for first, second in keys])
    board = np.array([0, 1, 2, 3, 2, 3, 0, 1, 1, 0, 3, 2, 3, 2, 1, 0])

    def draw(random, count):
        solved = np.eye(4)[[random.permutation(4)[board] for _ in range(count)]]
        clues = solved * (random.random((count, 16, 1)) < 0.3)
        return (clues.reshape(count, 64) + random.normal(size=(count, 64)) / 10,)

    return _projecting(A, np.ones(64), draw)


def attention(n=12):
    """A softmax as the most entropic weights, with masks of -inf."""
    x, scores = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])

    def draw(random, count):
        is_kept = np.arange(n) <= random.integers(n, size=(count, 1))
        return (np.where(is_kept, 2 * random.normal(size=(count, n)), -np.inf),)

    return Example(Layer(problem, [scores], [x]), draw, scipy.special.softmax)


def top_k(n=20, k=5):
    """Amos, Koltun and Kolter's limited multi-label projection."""
    x, scores = cp.Variable(n), cp.Parameter(n)
    objective = cp.Maximize(scores @ x + cp.sum(cp.entr(x) + cp.entr(1 - x)))

    def draw(random, count):
        return (3 * random.normal(size=(count, n)),)

    def reference(scores):
        def logistic(v):
            return (x := scipy.special.expit(scores + v)), x * (1 - x)

        return _by_duality(np.ones((1, n)), np.array([k]), logistic)

    return Example(Layer(cp.Problem(objective, [cp.sum(x) == k]), [scores], [x]), draw, reference)


def portfolio(n=20):
    """Markowitz's long-only portfolio, with a cap of zero on the assets that are not traded."""
    x, returns, risk, caps = cp.Variable(n), *map(cp.Parameter, [n, (n, n), n])
    objective = cp.Maximize(returns @ x - cp.sum_squares(risk @ x) / 2)
    problem = cp.Problem(objective, [cp.sum(x) == 1, x >= 0, x <= caps])

    def draw(random, count):
        risk = 0.2 * np.eye(n) + 0.03 * random.normal(size=(count, n, n))
        is_traded = (random.random((count, n)) < 0.7) | (np.arange(n) < 2)
        return 0.02 * random.normal(size=(count, n)), risk, 2.0 * is_traded

    def reference(returns, risk, caps):
        is_traded, x = caps > 1, np.zeros(n)
        R = np.linalg.qr(risk[:, is_traded], "r")

        def weights(price):
            return scipy.optimize.nnls(R, np.linalg.solve(R.T, returns[is_traded] + price))[0]

        x[is_traded] = weights(
            scipy.optimize.brentq(lambda v: weights(v).sum() - 1, -1, 1, xtol=1e-18)
        )
        return x

    def parameters(returns, risk, caps):
        return returns, risk, jax.lax.stop_gradient(caps)

    return Example(Layer(problem, [returns, risk, caps], [x]), draw, reference, parameters)


LAYERS = {
    "transport": transport,
    "sharp transport": functools.partial(transport, weight=0.003),
    "padded transport": functools.partial(transport, 12, 0.05, empty=0.3),
    "shortest path": shortest_path,
    "matching": matching,
    "sudoku": sudoku,
    "masked attention": attention,
    "top-k": top_k,
    "portfolio": portfolio,
}


def judged(example, items, seed):
    """Counts the items that are optimal, centred and wrong, and the steps of all."""
    random = np.random.default_rng(seed)
    inputs = [v.astype(np.float32) for v in example.draw(random, items)]
    weights = random.normal(size=example.reference(*(np.float64(v[0]) for v in inputs)).shape)

    def loss(*inputs):
        (output,), solution = example.layer.solve(*example.parameters(*inputs))
        return jnp.sum(output * weights.astype(np.float32)), (output, solution)

    with jax.enable_x64(False):
        slope = jax.jit(jax.vmap(jax.grad(loss, range(len(inputs)), has_aux=True)))
        gradients, (outputs, solution) = jax.device_get(slope(*inputs))
    is_optimal, counts = solution.status == ns.Status.optimal, collections.Counter()
    for k in np.flatnonzero(is_optimal):
        item = [np.float64(v[k]) for v in inputs]
        changes = [random.normal(size=v.shape) for v in item]
        above, below = (
            example.reference(*(v + step * d for v, d in zip(item, changes, strict=True)))
            for step in (_STEP, -_STEP)
        )
        terms = np.concatenate(
            [np.ravel(g[k] * d) for g, d in zip(gradients, changes, strict=True)]
        )
        error = abs(terms.sum() - np.sum(weights * (above - below)) / (2 * _STEP))
        is_right = np.abs(outputs[k] - (above + below) / 2).max() <= 1e-4
        is_right &= not solution.centred[k] or error <= 2e-3 * (1 + np.linalg.norm(terms))
        counts["wrong"] += int(not is_right)
    counts.update(optimal=int(is_optimal.sum()), centred=int(solution.centred.sum()))
    counts["steps"] = int(np.sum(solution.iterations + solution.centring_steps))
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layers", nargs="*", default=list(LAYERS))
    parser.add_argument("--items", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| Layer | Optimal | Centred | Wrong | Steps an item |\n|---|--:|--:|--:|--:|")
    for name in args.layers:
        counts = judged(LAYERS[name](), args.items, args.seed)
        cells = (counts[key] for key in ("optimal", "centred", "wrong"))
        print(f"| {name} | {' | '.join(map(str, cells))} | {counts['steps'] / args.items:.1f} |")


if __name__ == "__main__":
    main()
