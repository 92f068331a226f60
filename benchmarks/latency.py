"""One small quadratic program after another, beside DAQP and PIQP.

    python benchmarks/latency.py [--steps 200] [FILE.npz ...]

A sequence is solved cold, and warm from the answer to the last problem. Ours is timed as single
calls of a jitted function, and as one `lax.scan`, with default settings. The peers keep their
workspace, and are given only what has changed. A time is the best of three for each problem.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import NamedTuple

import daqp
import jax
import numpy as np
import piqp
import scipy.sparse as sp

import nsipm_jax as ns

REPEATS = 3


class Sequence(NamedTuple):
    """Minimise x'Px/2 + q'x with Gx <= h, Ax = b and lb <= x <= ub. Each step has its q, h, b."""

    P: np.ndarray
    G: np.ndarray
    A: np.ndarray
    q: np.ndarray
    h: np.ndarray
    b: np.ndarray
    lb: np.ndarray | None = None
    ub: np.ndarray | None = None

    def solve(self, step, **options):
        q, h, b = step
        G, A = (M if M.shape[0] else None for M in (self.G, self.A))
        sides = G, None if G is None else h, A, None if A is None else b
        return ns.solve_qp(self.P, q, *sides, lb=self.lb, ub=self.ub, **options)


def drifting(n, equations, inequalities, steps):
    """Dense, with a cost and a feasible point that each turn by a fiftieth of a radian a step."""
    random = np.random.default_rng(0)
    B, G, A = (random.normal(size=(rows, n)) for rows in (n, inequalities, equations))
    angles = np.arange(steps) / 50
    turn = np.c_[np.cos(angles), np.sin(angles)]
    q, x = (turn @ random.normal(size=(2, n)) for _ in range(2))
    h = x @ G.T + random.uniform(0.1, 2, inequalities)
    return Sequence(B @ B.T / n + 0.1 * np.eye(n), G, A, q, h, x @ A.T)


def masses(steps, count=5, horizon=25):
    """A chain on springs in closed loop, under random pushes, with bounds on states and forces."""
    random, k = np.random.default_rng(0), 2 * count
    springs = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(count, count))
    eye, dt = sp.eye_array(count), 0.1
    F = sp.block_array([[eye + dt**2 * springs, dt * eye], [dt * springs, eye]])
    B = sp.vstack([dt**2 * eye, dt * eye])
    states = sp.eye_array(horizon * k) - sp.kron(sp.eye_array(horizon, k=-1), F)
    A = sp.hstack([states, -sp.kron(sp.eye_array(horizon), B)], format="csr")
    A.eliminate_zeros()
    lengths = horizon * k, horizon * count
    P, ub = sp.diags_array(np.repeat([1, 0.1], lengths)).tocsr(), np.repeat([4, 0.5], lengths)
    q, h, b = (np.zeros((steps, size)) for size in (len(ub), 0, horizon * k))
    sequence = Sequence(P, sp.csr_array((0, len(ub))), A, q, h, b, -ub, ub)
    state = np.append(random.uniform(-2, 2, count), np.zeros(count))
    for step in zip(q, h, b, strict=True):
        step[2][:k] = F @ state
        state = np.asarray(sequence.solve(step).x)[:k] + 0.02 * random.normal(size=k)
    return sequence


SEQUENCES = {
    "dense16": functools.partial(drifting, 16, 4, 32),
    "dense48": functools.partial(drifting, 48, 18, 60),
    "masses": masses,
}


def from_file(path):
    found = np.load(path)
    (P, *_), (G, *_), steps = found["P"], found["G"], len(found["q"])
    assert (found["P"] == P).all() and (found["G"] == G).all()
    return Sequence(P, G, np.zeros((0, len(P))), found["q"], found["h"], np.zeros((steps, 0)))


def steps_of(sequence):
    return list(zip(sequence.q, sequence.h, sequence.b, strict=True))


def timed(steps, start, solve):
    """The seconds of each step, and each x. `solve` gives x and the next state."""
    times = np.full(len(steps), np.inf)
    for _ in range(REPEATS):
        state, xs = start(), []
        for k, step in enumerate(steps):
            first = time.perf_counter()
            x, state = solve(step, state)
            times[k] = min(times[k], time.perf_counter() - first)
            xs.append(np.array(x))
    return times, np.array(xs)


def advance(sequence, is_warm):
    def f(state, step):
        solution = sequence.solve(step, warm_start=state)
        return solution if is_warm else None, solution.x

    return f, sequence.solve(steps_of(sequence)[0]) if is_warm else None


def in_calls(sequence, is_warm):
    f, first = advance(sequence, is_warm)
    f = jax.jit(f)

    def solve(step, state):
        state, x = f(state, step)
        return x.block_until_ready(), state

    return timed(jax.device_put(steps_of(sequence)), lambda: first, solve)


def in_a_scan(sequence, is_warm):
    f, first = advance(sequence, is_warm)
    scan, steps = jax.jit(lambda steps: jax.lax.scan(f, first, steps)[1]), sequence[3:6]
    seconds, (xs,) = timed([steps], lambda: None, lambda v, _: (scan(v).block_until_ready(), None))
    return seconds / len(xs), xs


def with_piqp(sequence, _):
    P, G, A, q, h, b, lb, ub = sequence
    form = sp.csc_matrix if sp.issparse(P) else np.asfortranarray
    solver = piqp.SparseSolver() if sp.issparse(P) else piqp.DenseSolver()
    solver.setup(form(P), q[0], form(A), b[0], form(G), None, h[0], lb, ub)

    def solve(step, _):
        solver.update(c=step[0], h_u=step[1], b=step[2])
        solver.solve()
        return solver.result.x, None

    return timed(steps_of(sequence), lambda: None, solve)


def with_daqp(sequence, is_warm):
    P, G, A, q, h, b, *_ = sequence
    upper, lower = np.hstack([b, h]), np.hstack([b, np.full_like(h, -1e30)])
    kinds = np.repeat([5, 0], [len(A), len(G)]).astype(np.intc)  # the equations are always active
    rows = np.vstack([A, G])

    def start():
        (model := daqp.Model()).setup(P, q[0], rows, upper[0], lower[0], kinds)
        model.solve()
        return model

    def solve(step, model):
        if not is_warm:
            return daqp.solve(P, step[0], rows, *step[1:], kinds.copy())[0], model
        model.update(f=step[0], bupper=step[1], blower=step[2])
        return model.solve()[0], model

    return timed(list(zip(q, upper, lower, strict=True)), start, solve)


SIDES = {
    "PIQP": (with_piqp, False),
    "DAQP, cold": (with_daqp, False),
    "DAQP, warm": (with_daqp, True),
    "calls, cold": (in_calls, False),
    "calls, warm": (in_calls, True),
    "scan, cold": (in_a_scan, False),
    "scan, warm": (in_a_scan, True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="with P, q, G and h, stacked")
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sequences = {name: make(args.steps) for name, make in SEQUENCES.items()}
    sequences |= {path.stem: from_file(path) for path in args.files}
    print("Microseconds a solve: the median, and in brackets the worst. A scan has only its mean.")
    print(f"| | {' | '.join(SIDES)} | x off PIQP's |\n|---" + "|--:" * (len(SIDES) + 1) + "|")
    for name, sequence in sequences.items():
        cells, answers = [], []
        for label, (side, is_warm) in SIDES.items():
            if "DAQP" in label and sp.issparse(sequence.P):
                cells.append("")
                continue
            times, xs = side(sequence, is_warm)
            worst = f" ({1e6 * times.max():.0f})" * (len(times) > 1)
            cells.append(f"{1e6 * np.median(times):.0f}{worst}")
            answers.append(xs)
        print(f"| {name} | {' | '.join(cells)} | {abs(answers - answers[0]).max():.0e} |")


if __name__ == "__main__":
    main()
