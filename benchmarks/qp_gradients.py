"""Compare the gradients of `solve_qp` with qpax's, and of `QPFunction` with qpth's.

    pip install --no-deps qpth
    python benchmarks/qp_gradients.py

Each problem has a planted solution, at which no constraint is weakly active.
"""

import jax
import numpy as np
import qpax
import torch
from qpth.qp import QPFunction as TheirFunction

import nsipm_jax as ns
from nsipm_jax.torch import QPFunction

COUNT, VARIABLES, INEQUALITIES, ACTIVE, EQUATIONS = 200, 12, 10, 4, 3


def problem(random):
    root, G, A = (random.normal(size=(m, VARIABLES)) for m in (VARIABLES, INEQUALITIES, EQUATIONS))
    P, x = root.T @ root + np.eye(VARIABLES), random.normal(size=VARIABLES)
    sizes, is_active = random.uniform(0.5, 2, INEQUALITIES), np.arange(INEQUALITIES) < ACTIVE
    q = -P @ x - G.T @ (sizes * is_active) - A.T @ random.normal(size=EQUATIONS)
    return P, q, G, G @ x + sizes * ~is_active, A, A @ x


def in_jax(solve, batch, weights):
    def loss(data, weights):
        return solve(*data) @ weights

    return jax.jit(jax.vmap(jax.grad(loss)))(batch, weights)


def in_torch(function, batch, weights):
    tensors = [torch.tensor(array, requires_grad=True) for array in batch]
    return torch.autograd.grad(function(*tensors), tensors, torch.tensor(weights))


def by_qpax(P, q, G, h, A, b):
    """Its derivative is that of a smoothed problem, so it is told to smooth little.

    Its default back end scales part of the gradient of G by the multipliers once too often.
    """
    return qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-9, target_kappa=1e-8, backend="i")


def main():
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    batch = tuple(map(np.stack, zip(*(problem(random) for _ in range(COUNT)), strict=True)))
    given = batch, random.normal(size=(COUNT, VARIABLES))
    pairs = {
        "qpax": (in_jax(lambda *data: ns.solve_qp(*data).x, *given), in_jax(by_qpax, *given)),
        "qpth": (in_torch(QPFunction(), *given), in_torch(TheirFunction(verbose=-1), *given)),
    }
    print("| The worst relative difference from | P | q | G | h | A | b |\n|---" + "|--:" * 6 + "|")
    for name, pair in pairs.items():
        cells = []
        for both in zip(*pair, strict=True):
            ours, theirs = (np.asarray(each).reshape(COUNT, -1) for each in both)
            cells.append(f"{np.max(abs(ours - theirs).max(1) / abs(theirs).max(1)):.0e}")
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
