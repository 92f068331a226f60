"""Models written in CVXPY whose solutions have closed forms, for `claims.py`.

Each minimises |Qx - y|^2 / 2 plus a weighted term, or over a set of some size. Q is orthogonal, so
the solution is a proximal map of Q'y. JAX differentiates that formula, with no solver involved.
"""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from nsipm_jax.cvxpy import Layer


def shrunk(y, w):
    return jnp.sign(y) * jnp.maximum(abs(y) - w, 0)


def on_simplex(y, total):
    levels = (jnp.cumsum(-jnp.sort(-y)) - total) / jnp.arange(1, len(y) + 1)
    return jnp.maximum(y - levels.max(), 0)


def in_diamond(y, radius):
    return jnp.where(abs(y).sum() > radius, jnp.sign(y) * on_simplex(abs(y), radius), y)


def in_ball(y, radius):
    size = jnp.sqrt(jnp.maximum(y @ y, 1e-100))
    return jnp.where(size > radius, y * radius / size, y)


def by_spectrum(f):
    def of_matrix(y, w):
        Y = y.reshape(order := round(len(y) ** 0.5), order)
        values, Q = jnp.linalg.eigh((Y + Y.T) / 2)
        return (Q * f(values, w) @ Q.T).ravel()

    return of_matrix


def square(x):
    order = round(x.size**0.5)
    return cp.reshape(x, (order, order), "C")


def symmetric(x):
    return [square(x) == square(x).T]


def exponential(y, w):
    """The root of x + w exp(x) = y, by Newton's method from its right."""
    return jax.lax.fori_loop(
        0, 40, lambda _, x: x - (x - y + w * jnp.exp(x)) / (1 + w * jnp.exp(x)), y
    )


def pairs(f, y, w):
    return jax.vmap(f, (0, None))(y.reshape(-1, 2), w).ravel()


# The term and the constraints, and the formula. The first ones are quadratic programs.
QUADRATIC = {
    "lasso": (lambda x, w: (w * cp.norm1(x), []), shrunk),
    "maximum": (lambda x, w: (w * cp.norm_inf(x), []), lambda y, w: y - in_diamond(y, w)),
    "hinge": (lambda x, w: (w * cp.sum(cp.pos(x)), []), lambda y, w: y - jnp.clip(y, 0, w)),
    "largest": (lambda x, w: (w * cp.max(x), []), lambda y, w: y - on_simplex(y, w)),
    "huber": (
        lambda x, w: (w * cp.sum(cp.huber(x)), []),
        lambda y, w: y - 2 * w * jnp.clip(y / (1 + 2 * w), -1, 1),
    ),
    "simplex": (lambda x, w: (0, [x >= 0, cp.sum(x) == w]), on_simplex),
    "box": (lambda x, w: (0, [cp.abs(x) <= w]), lambda y, w: jnp.clip(y, -w, w)),
    "diamond": (lambda x, w: (0, [cp.norm1(x) <= w]), in_diamond),
}
CURVED = {
    "norm": (lambda x, w: (w * cp.norm(x), []), lambda y, w: y - in_ball(y, w)),
    "groups": (
        lambda x, w: (w * cp.sum(cp.norm(cp.reshape(x, (-1, 2), "C"), axis=1)), []),
        lambda y, w: y - pairs(in_ball, y, w),
    ),
    "ball": (lambda x, w: (0, [cp.norm(x) <= w]), in_ball),
    "spectraplex": (
        lambda x, w: (0, [*symmetric(x), square(x) >> 0, cp.trace(square(x)) == w]),
        by_spectrum(on_simplex),
    ),
    "top eigenvalue": (
        lambda x, w: (w * cp.lambda_max(square(x)), symmetric(x)),
        by_spectrum(lambda y, w: y - on_simplex(y, w)),
    ),
}
BARRIERS = {
    "logarithm": (
        lambda x, w: (-w * cp.sum(cp.log(x)), []),
        lambda y, w: jnp.where(y > 0, (k := jnp.sqrt(y**2 + 4 * w) + abs(y)) / 2, 2 * w / k),
    ),
    "exponential": (lambda x, w: (w * cp.sum(cp.exp(x)), []), exponential),
}
MODELS = QUADRATIC | CURVED | BARRIERS


class Model(NamedTuple):
    name: str
    size: int
    ours: object  # x, its first and second derivative along a direction, and the solution
    truth: object


def _with_derivatives(f):
    def slope(point, direction):
        x, dx, aux = jax.jvp(f, point, direction, has_aux=True)
        return dx, (x, aux)

    @jax.jit
    def all_of_them(point, direction):
        dx, ddx, (x, aux) = jax.jvp(lambda *v: slope(v, direction), point, direction, has_aux=True)
        return (x, dx, ddx), aux

    return all_of_them


def model(seed):
    random, name = np.random.default_rng([2, seed]), list(MODELS)[seed % len(MODELS)]
    (terms, formula), n = MODELS[name], int(random.choice([4, 16]))
    Q = np.linalg.qr(random.normal(size=(n, n)))[0] if random.integers(2) else np.eye(n)
    x, y, w = cp.Variable(n), cp.Parameter(n), cp.Parameter(nonneg=True)
    term, constraints = terms(x, w)
    layer = Layer(
        cp.Problem(cp.Minimize(cp.sum_squares(Q @ x - y) / 2 + term), constraints), [y, w], [x]
    )

    def ours(y, w):
        (x,), solution = layer.solve(Q @ y, w)
        return x, solution

    return Model(name, n, *map(_with_derivatives, (ours, lambda y, w: (formula(y, w), None))))


def case(model, seed):
    """The data and a direction. Half of the weights and sizes are small, down to 1e-8."""
    random = np.random.default_rng([3, seed])
    y, dy = random.normal(size=(2, model.size))
    w = 10 ** (random.uniform(-8, -1) if random.integers(2) else random.uniform(-1, 1))
    if model.name in ("lasso", "norm", "groups") and random.integers(2):
        y[: random.choice([2, model.size])] *= w / 4  # so that a small weight causes zeros
    return (y, w), (dy, random.normal())


def errors(model, seed):
    """Of x and of its two derivatives, each relative to its largest entry; and the solution.

    The second derivative of a logarithm is 1 / w^2, so that of a barrier is taken for a change of
    w in proportion to itself.
    """
    (y, w), (dy, dw) = given = case(model, seed)
    (found, solution), (truth, _) = model.ours(*given), model.truth(*given)
    if model.name in BARRIERS:
        found, truth = (
            (*first[:2], f((y, w), (dy, w * dw))[0][2])
            for first, f in ((found, model.ours), (truth, model.truth))
        )
    return [
        float(abs(a - b).max() / (1 + abs(b).max())) for a, b in zip(found, truth, strict=True)
    ], solution
