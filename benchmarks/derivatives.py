"""The error of x and of its first two derivatives, on softmax with 20 entries.

python benchmarks/derivatives.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from workloads import entropy

import nsipm_jax as ns


def derivatives(f, weights):
    def first(q):
        x, pullback = jax.vjp(f, q)
        jacobian = jax.vmap(pullback)(jnp.eye(len(x)))[0]
        return weights @ jacobian, (x, jacobian)

    return jax.jit(jax.jacfwd(first, has_aux=True))


def main():
    jax.config.update("jax_enable_x64", True)
    workload, random = entropy(20, rows=0), np.random.default_rng(0)
    weights, errors = random.normal(size=20), []

    def layer(q):
        return ns.solve(workload.problem.replace(c=workload.cost(q))).x[:20]

    ours, exact = derivatives(layer, weights), derivatives(jax.nn.softmax, weights)
    for q in random.normal(size=(32, 20)):
        (H, (x, J)), (true_H, (true_x, true_J)) = ours(q), exact(q)
        relative = (
            np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in ((J, true_J), (H, true_H))
        )
        errors.append([np.abs(x - true_x).max(), *relative])
    for name, column in zip(("x", "Jacobian", "Hessian"), np.transpose(errors), strict=True):
        print(f"{name}: median {np.median(column):.0e}, worst {column.max():.0e}")


if __name__ == "__main__":
    main()
