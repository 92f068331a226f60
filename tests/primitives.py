"""Functions that cover the engine's primitives, with ways to draw their arguments."""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

ITEMS = 11
# Not every JAX that we support has these.
RECENT = {"fmuladd", "log2", "one_minus_square", "polynomial", "stack", "unstack"}
HAS_HIGH_LEVEL = "bitcast" not in str(jax.make_jaxpr(jnp.frexp)(1.0))
ODD = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 0.5, 1.5, 2.5, 1e-200, -1e200, 700.0, -800.0]


def tame(*shape, dtype=float):
    return lambda random: random.normal(size=(ITEMS, *shape)).astype(dtype)


def wild(*shape, share=0.3, odd=ODD):
    def draw(random):
        values = 3 * random.normal(size=(ITEMS, *shape))
        return np.where(
            random.random(values.shape) < share, random.choice(odd, values.shape), values
        )

    return draw


def spoilt(*shape):
    """Mostly sound, but for a NaN or an infinity in some items."""
    return wild(*shape, share=0.5 / max(np.prod(shape), 1), odd=ODD[:3])


def integers(low, high, *shape, dtype=np.int32):
    return lambda random: random.integers(low, high, (ITEMS, *shape)).astype(dtype)


def truths(*shape):
    return integers(0, 2, *shape, dtype=bool)


def definite(*shape):
    def draw(random):
        B = tame(*shape, shape[-1])(random)
        return B @ B.mT / shape[-1] + np.eye(shape[-1]) * random.choice(
            [1, 1, 1, -9], (ITEMS, *[1] * (B.ndim - 1))
        )

    return draw


UNARY = "neg abs sign floor ceil is_finite sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic square"
UNARY += " sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc lgamma"
BINARY = "add sub mul div rem max min eq ne lt le gt ge pow atan2"
INTEGER = "add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor"
KNOWN = np.array([3, -9, 0, 3, 12, 6, -1, 3, 1])


def each_of(names, *args):
    return [getattr(lax, name)(*args) for name in names.split()]


def arithmetic(a, b, c):
    """Every fused operation and simplification, with each pattern of repeated operands."""
    values = []
    for x, y, z in ((a, b, c), (a[0], b, c), (a, b[1], c[1]), (a, b, c[2]), (a[3], b[3], c[3])):
        values += [(x + 1) * y + z, (x + 2) * y - z, z - (x + 3) * y, (x - y) * z, (x + z) * y]
        values += [x * y * z, (x - 4) * z + (y - 4) * z, (x - 5) * y - (z - 5) * x]
        values += [-x * -y / -(z * z + 1), -x - y, -x + z, y - -z, abs(-x) / 4, x * -1 + 0, y / 1]
        values += [jnp.where(~(x > y), y, z), jnp.where(x > 0, y, y)]
    return values


def conversions(x, i):
    kinds = np.int32, np.uint32, np.int8, np.uint8, bool, np.float32, jnp.bfloat16
    return [lax.convert_element_type(v, kind) for v in (x, i) for kind in kinds]


def reductions(x):
    fs = jnp.sum, jnp.prod, jnp.max, jnp.min, lambda v, axis: jnp.max(abs(v), axis)
    results = [f(x, axes) for f in fs for axes in (0, 1, 2, (0, 2), (1, 2), None)]
    return results + [f(x > 0, axes) for f in (jnp.any, jnp.all) for axes in (0, 2, None)]


def rearrangements(x):
    return [
        x.T,
        x[::-1, 1::2, ::-2],
        x.transpose(1, 0, 2)[1:].reshape(-1),
        lax.reshape(x, (x.size,), (2, 0, 1)),
        jnp.broadcast_to(x[:, :1, None], (len(x), 4, 3, x.shape[2])),
        jnp.tile(x[0], (2, 3)),
        *jnp.split(x, [1, 1, 3], axis=1),
        *jnp.unstack(x[:, :2], axis=1),
        *(jnp.stack([x, 2 * x], axis) for axis in (0, 2)),
        *(jnp.concatenate([x + 1, x, jnp.ones_like(x), x * x], axis) for axis in range(3)),
        lax.pad(x, x[0, 0, 0], [(1, 2, 0), (0, 0, 0), (0, 0, 0)]),
        lax.pad(x, 7.0, [(-1, 2, 1), (0, -2, 0), (2, 0, 2)]),
        lax.broadcasted_iota(float, x.shape, 1) + lax.stop_gradient(x).copy(),
        lax.optimization_barrier(x[0, 0]).squeeze(),
        lax.empty(2, float).at[:].set(x[0, 0, :2]),
    ]


def gathers(x, i):
    modes = "fill", "clip"
    return [
        *(x.at[i].get(mode=mode) for mode in modes),
        *(x.at[:, i].get(mode=mode, fill_value=5.0) for mode in modes),
        *(x.at[i, i[::-1]].get(mode=mode) for mode in modes),
        jax.vmap(lambda row, k: row[k])(x, i[: len(x)]),
        lax.dynamic_slice(x, (i[0], i[1]), (2, 3)),
        lax.dynamic_update_slice(x, x[:2, :3] + 1, (i[2], i[3])),
        lax.dynamic_update_index_in_dim(x, -x[0], i[4], 0),
    ]


def scatters(x, new, i):
    names = "add", "subtract", "multiply", "max", "min"
    results = [
        getattr(x.at[i], name)(new, mode=mode) for name in names for mode in ("drop", "clip")
    ]
    return [
        *results,
        x.at[i[0] + jnp.arange(2)].set(new[:2], mode="drop"),
        x.at[:, i[1]].set(new[:7, 0], mode="drop"),
        x.at[i, i[::-1]].add(new[:, 0], mode="drop"),
        jax.vmap(lambda row, k: row.at[k].add(1.0, mode="drop"))(x, i[: len(x)]),
        jnp.zeros(7, bool).at[i].max(new[:, 0] > 0, mode="drop"),
    ]


def sparse_product(values, x, *, rows, cols):
    return [jnp.zeros(rows.max() + 3).at[rows].add(v * x[cols]) for v in (values, -values)]


def sparse_case(m, n, entries):
    random = np.random.default_rng(0)
    rows, cols = (m * random.random(entries) ** 3).astype(int), random.integers(n, size=entries)
    return functools.partial(sparse_product, rows=rows, cols=cols), spoilt(entries), spoilt(n)


def products(a, b):
    v = b[:, 0]
    return [
        a @ b,
        b.T @ a.T,
        a @ a.T,
        b.T @ b,
        a @ v,
        v @ b,
        v @ v,
        -v @ a[0],
        a[::2, ::-1] @ b[:, 1::2],
    ]


def contractions(a, b):
    specs = "bij,bjk->bik", "bij,bjk->ik", "bij,cjk->bick", "bij,bjk->bj", "bij,bjk->kijb"
    return [jnp.einsum(spec, a, b) for spec in specs] + [a[:, :, :0] @ b[:, :0]]


def triangular_solves(a, b):
    a = a / a.shape[-1] + 2 * jnp.eye(a.shape[-1])
    return [
        lax.linalg.triangular_solve(
            m,
            b if left else b.mT,
            left_side=left,
            lower=lower,
            transpose_a=flip,
            unit_diagonal=flip,
        )
        for m in (a, a.mT)
        for left in (True, False)
        for lower in (True, False)
        for flip in (True, False)
    ]


def decompositions(x):
    """Signs are arbitrary, so the factors are multiplied together again."""
    (q, r), (Q, R) = (jnp.linalg.qr(x, mode) for mode in ("reduced", "complete"))
    (u, sigma, vt), (U, _, Vt) = (jnp.linalg.svd(x, full) for full in (False, True))
    square = x @ x.mT
    values, vectors = jnp.linalg.eigh(jnp.triu(square), "U", symmetrize_input=False)
    return [
        *(
            q @ r,
            Q @ R,
            abs(r),
            Q.mT @ Q,
            sigma,
            u * sigma[..., None, :] @ vt,
            U @ U.mT,
            Vt @ Vt.mT,
        ),
        *(jnp.linalg.svdvals(x), jnp.linalg.eigvalsh(square + 1)),
        vectors * values[..., None, :] @ vectors.mT,
    ]


ROWS = np.arange(200) * 7 % 40


def lu(x):
    factors, swaps, order = lax.linalg.lu(x)
    return factors, swaps, order, lax.linalg.lu_pivots_to_permutation(swaps, x.shape[-1])


def loops(x, count):
    def inner(state):
        k, a, b = state
        b = lax.while_loop(lambda v: abs(v).max() > 1 + k, lambda v: v / 2, b + jnp.sin(x))
        return k + 1, b, lax.cond(a[0] > 0, lambda: a[::-1], lambda: a * x.sum() / 9)

    def halve(v):
        return lax.while_loop(lambda v: abs(v) > 0.1, lambda v: v / 2, v)

    def swap(_, pair):
        return pair[1], pair[0] + pair[1][:1]

    return [
        lax.while_loop(lambda state: state[0] < count, inner, (0, x, 3 * x)),
        lax.fori_loop(0, count, swap, (x, -x)),
        jax.vmap(halve)(x),
        lax.switch(count - 1, [lambda v: v, jnp.exp, lambda v: jnp.zeros_like(v)], x),
        lax.scan(lambda c, v: (c * v + x[0], (c, v * x)), x[1], x, reverse=True),
        lax.scan(lambda c, _: (c + x, c[0]), x, length=3),
        lax.scan(lambda c, _: (c + x, c[0]), x, length=0),
    ]


def calls(x, a):
    @jax.custom_vjp
    def twice(v):
        return 2 * v

    twice.defvjp(lambda v: (2 * v, None), lambda _, g: (2 * g,))
    a = jnp.tril(a) + 5 * jnp.eye(len(x))
    return [
        jax.nn.relu(x),
        lineax.linear_solve(lineax.MatrixLinearOperator(a), x, lineax.LU(), throw=False).value,
        twice(x),
        jax.checkpoint(jnp.sin)(x),
        jax.custom_batching.sequential_vmap(jnp.cos)(x),
        jax.grad(lambda v: v @ jnp.tanh(v))(x),
        lax.platform_dependent(x, cuda=jnp.exp, default=jnp.negative),
        lax.custom_linear_solve(
            lambda v: a @ v, x, lambda _, v: solve_triangular(a, v, lower=True)
        ),
    ]


def polynomials(x, c):
    multiply_add = getattr(lax, "fmuladd", lambda a, b, c: a * b + c)
    return [jnp.polyval(c[:k], x) for k in (1, 3, 12)] + [multiply_add(x, c[0], c[: len(x)])]


def library_functions(x, a):
    """JAX builds these from other primitives from one version to the next."""
    fs = jnp.log2, jnp.log10, jnp.sinc, jax.nn.softplus, special.logsumexp, special.entr
    fs += (functools.partial(special.kl_div, x[::-1] ** 2), functools.partial(special.xlogy, 2.0))
    pairs = [jax.jvp(f, (x * x,), (x,)) for f in fs]
    return [pairs, cg(a @ a.T / 9 + jnp.eye(len(x)), x, tol=1e-14)[0], jnp.einsum("ij,j", a, x)]


CASES = {
    "polynomials": (polynomials, tame(9), tame(12)),
    "library functions": (library_functions, tame(5), tame(5, 5)),
    "unary": (functools.partial(each_of, UNARY), wild(21)),
    "unary of a scalar": (functools.partial(each_of, UNARY), wild()),
    "binary": (functools.partial(each_of, BINARY), wild(19), wild(19)),
    "single precision": (
        lambda a, b: [a + b, a * b, a / b, a**3],
        *[tame(9, dtype=np.float32)] * 2,
    ),
    "powers": (lambda x: [x**k for k in (-3, -1, 0, 1, 2, 5)], wild(10, odd=ODD[:9])),
    "rounding": (
        lambda x: (
            [*(lax.round(x, how) for how in lax.RoundingMethod), lax.clamp(-1.0, x, x[::-1])]
            + [lax.reduce_precision(x, 11, bits) for bits in (1, 23, 52)]
            + [lax.reduce_precision(jnp.nan_to_num(x), 11, 0)]
        ),
        wild(30),
    ),
    "integers": (
        functools.partial(each_of, INTEGER),
        integers(-(2**31), 2**31, 9),
        integers(-3, 4, 9),
    ),
    "large integers": (lambda a, b: [a * b, -a, ~a, a**2], *[integers(-(2**31), 2**31, 9)] * 2),
    "unsigned": (
        lambda a, b: [*each_of(INTEGER, a, b), ~a],
        *[integers(0, 2**32, 9, dtype=np.uint32)] * 2,
    ),
    "truths": (lambda a, b: [a & b, a | b, a ^ b, ~a, a & True, b | True], truths(9), truths(9)),
    "selection": (lambda k, x: lax.select_n(k, x, -x, x * x), integers(0, 3, 9), wild(9)),
    "conversions": (conversions, wild(20), integers(-70000, 70000, 9)),
    "short chains": (arithmetic, *[spoilt(13)] * 3),
    "long chains": (arithmetic, *[spoilt(2501)] * 3),
    "reductions": (reductions, spoilt(3, 5, 11)),
    "long reductions": (lambda x: [x.sum(), x.max(), x.min(), abs(x).max()], spoilt(1003)),
    "empty": (lambda x: [x[:0].sum(), (x[:0] > 0).all(), jnp.any(x[:0] > 0), x[:0] + 1], tame(2)),
    "places": (lambda x: [f(x, k) for f in (jnp.argmax, jnp.argmin) for k in (0, 1)], wild(4, 6)),
    "running": (
        lambda x: [lax.cumsum(x, 1), lax.cumprod(x, 0, True), lax.cummax(x, 1), lax.cummin(x)],
        spoilt(3, 7),
    ),
    "sorting": (
        lambda x, i: [lax.sort((i, x, -x), axis, num_keys=2) for axis in (0, 1)],
        *(wild(4, 30), integers(0, 3, 4, 30)),
    ),
    "small rearrangements": (rearrangements, wild(3, 4, 5)),
    "large rearrangements": (rearrangements, wild(5, 14, 13)),
    "gathers": (gathers, wild(7, 5), integers(-9, 12, 9)),
    "known gathers": (lambda x: gathers(x, jnp.asarray(KNOWN)), wild(7, 5)),
    "scatters": (scatters, spoilt(7, 5), spoilt(9, 5), integers(-9, 12, 9)),
    "known scatters": (
        lambda x, new: scatters(x, new, jnp.asarray(KNOWN)),
        spoilt(7, 5),
        spoilt(9, 5),
    ),
    "small sparse product": sparse_case(40, 30, 200),
    "large sparse product": sparse_case(3000, 500, 90000),
    "small products": (products, spoilt(5, 7), spoilt(7, 6)),
    "narrow products": (products, spoilt(37, 400), spoilt(400, 29)),
    "large products": (products, spoilt(201, 70), spoilt(70, 197)),
    "contractions": (contractions, spoilt(3, 4, 5), spoilt(3, 5, 2)),
    "small cholesky": (jnp.linalg.cholesky, definite(2, 9)),
    "cholesky in panels": (jnp.linalg.cholesky, definite(51)),
    "large cholesky": (jnp.linalg.cholesky, definite(170)),
    "small lu": (lu, tame(2, 9, 9)),
    "lu in panels": (lu, tame(45, 45)),
    "large lu": (lu, tame(250, 250)),
    "triangles and vectors": (triangular_solves, tame(2, 11, 11), tame(2, 11, 1)),
    "tiny triangles": (triangular_solves, tame(3, 3), tame(3, 1)),
    "long triangles": (
        lambda a, b: triangular_solves(a + 9 * np.eye(35), b / 9),
        tame(35, 35),
        tame(35, 1),
    ),
    "side by side": (lambda a, b: jnp.hstack([a, b, 0 * a + 1]), tame(9, 21), tame(9, 3)),
    "triangles and matrices": (triangular_solves, tame(9, 9), tame(9, 5)),
    "sums along a middle axis, into an odd length": (
        lambda x: [x.sum(1) @ x[0, 0], x.max(1)],
        tame(2, 5, 9),
    ),
    "long rows by known indices": (
        lambda x: [x[ROWS], x.T[ROWS], x[:, ROWS], x.at[ROWS].add(x[ROWS[::-1]])],
        tame(40, 40),
    ),
    "products of transposed stacks": (
        lambda x: [jnp.einsum("ijk,il->lkj", x, x[..., 0]), x.T @ x.T.mT, x.swapaxes(1, 2)[:, 1:]],
        tame(10, 70, 9),
    ),
    "tall decompositions": (decompositions, tame(2, 7, 4)),
    "wide decompositions": (decompositions, tame(30, 41)),
    "loops": (loops, tame(6), integers(0, 6)),
    "calls": (calls, tame(4), tame(4, 4)),
}


def assert_same(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if not jnp.issubdtype(a.dtype, jnp.floating):
            np.testing.assert_array_equal(a, b)
            continue
        # XLA's own sine and logarithm of gamma are some digits off, and sums may cancel.
        tol = max(1e-11, 4 * float(jnp.finfo(a.dtype).eps))
        np.testing.assert_allclose(np.float64(a), np.float64(b), rtol=tol, atol=tol)


def expected(reference, args):
    """What a function gives for each item."""
    items = [jax.device_get(reference(*item)) for item in zip(*args, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)
