"""Random problems with a planted solution or certificate, distorted as users distort theirs.

A solution is planted as a curve of optimal (x, s, z), from which b and c follow. So its
derivative is known too, with no solver involved.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from boundaries import boundary_pair, exponential_barrier, face, infinity_norm_barrier, tied_pair

import nsipm_jax as ns

KINDS = {
    "linear": lambda random: ns.Nonnegative(int(random.integers(2, 6))),
    "second-order": lambda random: ns.SecondOrder(int(random.integers(3, 9))),
    "rotated": lambda random: ns.RotatedSecondOrder(int(random.integers(3, 7))),
    "exponential": lambda random: ns.Exponential(),
    "power": lambda random: ns.Power(random.uniform(0.15, 0.85)),
    "generalised": lambda random: ns.GeneralizedPower(random.dirichlet([5] * 3), 2),
    "semidefinite": lambda random: ns.PSD(int(random.integers(2, 5))),
    "dual": lambda random: ns.Dual(ns.Power(0.3) if random.integers(2) else ns.Exponential()),
}
NATURAL_KINDS = {
    "barrier": lambda random: _barrier_cone(exponential_barrier, -1, 1, 1),
    "relative entropy": lambda random: ns.RelativeEntropy(int(random.integers(2, 4))),
    "log-determinant": lambda random: ns.LogDet(int(random.integers(2, 4))),
    "quantum entropy": lambda random: ns.QuantumEntropy(2),
    "quantum relative entropy": lambda random: ns.QuantumRelativeEntropy(2),
    "spectral norm": lambda random: (lambda cone: cone, ns.Dual)[random.integers(2)](
        ns.SpectralNorm(2, 3)
    ),
}
DISTORTIONS = (
    "scales",
    "masks",
    "penalties",
    "large bounds",
    "huge optima",
    "repeated rows",
    "nearly dependent rows",
    "degenerate points",
    "rounding entries",
)
WIDE_DISTORTIONS = *DISTORTIONS, "small weights", "ties", "free directions"
HABITS = "rounded equations", "rows of noise", "forced zeros", "infinite costs", "odd columns"
_BOUNDS, _STEP = 4, 1e-30  # a complex step gives a derivative with no cancellation
# The first rows: two equations and a third that may repeat one, bounds on the first variables,
# and a row with slack.
_SPARE, _FIRST_BOUND, _LOOSE = 2, 3, 3 + _BOUNDS


@functools.cache
def _barrier_cone(barrier, *inside):
    return ns.BarrierCone(barrier, np.array(inside, float))


_central_point = jax.jit(lambda cone: cone._central_point())


def _centre(cone):
    return np.asarray(_central_point(cone), float)


def _curves(pair, cone, random):
    """The two vectors of a pair, each with its derivative in a second row."""
    u, du = random.normal(size=(2, cone.dim + 2))
    return [np.array([v.real, v.imag / _STEP]) for v in pair(cone, u + 1j * _STEP * du)]


class Structure(NamedTuple):
    """What the problems of one program share."""

    cones: list
    mask: np.ndarray  # where A has entries, apart from those of the size of rounding
    tail: object  # the cone of a last part of two variables: minimise t >= f(y), y >= L
    quadratic: bool
    sparse: bool
    dtype: type
    is_wide: bool
    norm: object  # the cone of a further part: minimise w norm(x) + |x - y|^2 / 2
    has_habits: bool


def structure(seed, wide=False, habits=False):
    """The kinds of cone take turns, so that a few seeds cover them all.

    A `wide` structure may have natural and barrier cones, and the `WIDE_DISTORTIONS`. With
    `habits` too, it may have a long geometric mean, and half of its cases have one of the `HABITS`.
    """
    makers = KINDS | NATURAL_KINDS if wide else KINDS
    random, names = np.random.default_rng([0, seed]), list(makers)
    kinds = [names[seed % len(names)]] * 2 + list(random.choice(names, random.integers(3)))
    if seed % (2 * len(names)) == 0:
        kinds = ["linear"] * 4
    cones = [ns.Zero(3), ns.Nonnegative(_BOUNDS + 1), *(makers[kind](random) for kind in kinds)]
    if habits and seed % 9 == 4:
        cones.append(ns.GeneralizedPower(random.dirichlet([5] * 40), 1))
    pairs = [boundary_pair(cone, random.normal(size=cone.dim + 2)) for cone in cones[2:]]
    # Enough variables for unique multipliers, and few enough for a unique x.
    pinned = (
        2
        + _BOUNDS // 2
        + sum(face(c, z).shape[1] for c, (_, z) in zip(cones[2:], pairs, strict=True))
    )
    fixed = 2 + _BOUNDS // 2
    fixed += sum(c.dim - face(c, s).shape[1] for c, (s, _) in zip(cones[2:], pairs, strict=True))
    quadratic = bool(random.integers(2))
    n = pinned + 3 if quadratic else (pinned + fixed) // 2
    mask = random.random((sum(cone.dim for cone in cones), n)) < 0.7
    mask[:_FIRST_BOUND], mask[_FIRST_BOUND:_LOOSE] = True, np.eye(_BOUNDS, n)
    tails = [
        ns.Exponential(),
        ns.Power(0.25),
        ns.SecondOrder(3),
        ns.RotatedSecondOrder(3),
        ns.PSD(2),
    ]
    tail = None if set(kinds) == {"linear"} else tails[seed % len(tails)]
    dtype = np.float32 if (random.integers(7) if wide else seed % 7) == 6 else np.float64
    norm = None
    if wide and quadratic:
        curved = (
            ns.SecondOrder(4),
            ns.SpectralNorm(2, 2),
            _barrier_cone(infinity_norm_barrier, 1, 0, 0),
        )
        norm = (ns.Nonnegative(6), *curved)[0 if tail is None else random.integers(4)]
    return Structure(cones, mask, tail, quadratic, seed % 3 != 2, dtype, wide, norm, habits)


@dataclasses.dataclass
class Case:
    """`x`, `s` and `z` have two rows each: the planted value, and its derivative."""

    A: np.ndarray
    P: np.ndarray
    x: np.ndarray
    s: np.ndarray
    z: np.ndarray
    distortions: tuple = ()
    status: str = "optimal"
    b: np.ndarray = None  # two rows again
    c: np.ndarray = None
    unit: np.ndarray = None  # what an error in each entry of x is relative to
    seen: np.ndarray = None  # maps the problem's variables to x, which is unique

    def complete(self):
        self.b, self.c = self.x @ self.A.T + self.s, -self.x @ self.P - self.z @ self.A


def _well_posed(form, random):
    """Drawn again until neither x nor z is close to being free."""
    m, n = form.mask.shape
    for _ in range(200):
        A, x = random.normal(size=(m, n)) * form.mask / np.sqrt(n), random.normal(size=(2, n))
        A[_FIRST_BOUND:_LOOSE], A[_SPARE] = -np.eye(_BOUNDS, n), 0
        B = random.normal(size=(n, n))
        P = (B.T @ B / n + np.eye(n) / 2) * form.quadratic
        s, z = [], []
        for cone in form.cones:
            for parts, curve in zip((s, z), _curves(boundary_pair, cone, random), strict=True):
                parts.append(curve)
        s[1][:, -1], z[1][:, -1], z[0][:, _SPARE] = (1, 0), 0, 0
        free, pinned = (
            scipy.linalg.block_diag(*(face(c, v[0]) for c, v in zip(form.cones, vs, strict=True)))
            for vs in (s, z)
        )
        firmness = np.vstack([P, A - free @ (free.T @ A)]), A.T @ pinned
        s, z = np.hstack(s), np.hstack(z)
        x[:, :_BOUNDS] = s[:, _FIRST_BOUND:_LOOSE]
        if min(np.linalg.svd(M, compute_uv=False)[-1] for M in firmness) > 0.03:
            break
    else:
        raise ValueError("no well-posed problem has this structure")
    return Case(A, P, x, s, z)


def _with_tail(case, tail, size):
    """Adds y and t, with y at its bound and t = f(y) of about that size."""
    root, half = np.sqrt(size), np.sqrt(0.5)
    match tail:  # rows as multiples of (y, t), and s and z at the optimum
        case ns.Exponential():
            y = np.log(size)
            G, s, z = [[1, 0], [0, 0], [0, 1]], [y, 1, size], [-size, size * (y - 1), 1]
        case ns.Power():
            y = np.sqrt(root)
            G, s, z = [[0, 1], [0, 0], [1, 0]], [size, 1, y], [1, 3 * size, -4 * y**3]
        case ns.SecondOrder():
            y, G = root, [[0, 1], [0, 1], [2, 0]]
            s, z = [size + 1, size - 1, 2 * y], [(1 + size) / 2, (1 - size) / 2, -y]
        case ns.RotatedSecondOrder():
            y, G, s, z = root, [[0, 1], [0, 0], [1, 0]], [size, 0.5, root], [1, 2 * size, -2 * root]
        case ns.PSD():
            y, G = root, [[0, 1], [1 / half, 0], [0, 0]]
            s, z = [size, y / half, 1], [1, -y / half, size]
        case None:
            y, G, s, z = root, [[-root, 1]], [0], [1]
    G, x = -np.vstack([[1, 0], G]), np.array([y, size])
    b = np.append(-y, np.round(2 * (G[1:] @ x + s)) / 2)
    case.A, case.P = (
        scipy.linalg.block_diag(*pair) for pair in ((case.A, G), (case.P, np.zeros((2, 2))))
    )
    # The bound moves by dy, and t by f'(y) dy.
    slope = G[1:, 0] @ z
    dy = size / slope
    case.x, case.c = np.hstack([case.x, [x, [dy, size]]]), np.hstack([case.c, [[0, 1], [0, 0]]])
    case.b = np.hstack([case.b, [b, -dy * np.eye(len(b))[0]]])


def _norm_rows(cone):
    """As multiples of (t, x)."""
    if isinstance(cone, ns.Nonnegative):
        eye = np.eye(cone.dim // 2)
        return np.hstack([np.ones((cone.dim, 1)), np.vstack([-eye, eye])])
    return np.eye(cone.dim)


def _with_norm(case, cone, weight, random):
    """Adds t and x, with entries of x tied by w t. The weight w changes too, by about one."""
    G, (x, z) = -_norm_rows(cone), _curves(tied_pair, cone, random)
    P, z = np.diag(np.sign(np.arange(G.shape[1]))), weight * z + [0 * z[0], random.normal() * z[0]]
    case.A, case.P = (scipy.linalg.block_diag(*pair) for pair in ((case.A, G), (case.P, P)))
    case.x, case.c = np.hstack([case.x, x]), np.hstack([case.c, -x @ P - z @ G])
    case.b = np.hstack([case.b, np.zeros((2, len(G)))])


def _with_twin(case, form, random):
    """Adds a multiple of one column. Its variable is free, or else held at zero."""
    n, names = len(case.P), case.distortions
    # In float32 any other factor would leave a direction of descent.
    factor = random.normal() if form.dtype == np.float64 else 2.0
    k = form.mask.shape[1] - 1
    case.seen = np.hstack([np.eye(n), factor * np.eye(n)[:, [k]]])
    entries = [1, 0, 0]  # in an equation and two inequalities
    if "free directions" in names:
        entries = [0, 0, 0]
    elif "forced zeros" in names:
        entries = ([0, -1, 1], [1, -1, 0])[random.integers(2)]
    elif "infinite costs" in names:
        entries = [0, -1, 0]
    rows = np.outer(entries[: 3 if form.has_habits else 1], np.eye(1, n + 1, n))
    case.A = np.vstack([case.A @ case.seen, rows])
    P, case.c = case.seen.T @ case.P @ case.seen, case.c @ case.seen
    case.P = (P + P.T) / 2
    case.b = np.pad(case.b, ((0, 0), (0, len(rows))))
    if entries[1]:  # so that it is no longer a twin, and any value of it shows
        column = case.A[_FIRST_BOUND : -len(rows), n]
        column *= random.normal(size=len(column))
    if "infinite costs" in names:
        case.c[0, n] = random.choice([np.inf, np.finfo(np.float32).max])


def _with_habit(case, form, random):
    """Those that need nothing of the twin."""
    n = form.mask.shape[1]
    if "rounded equations" in case.distortions:
        case.b[0, :_FIRST_BOUND] *= 1 + 2e-9 * random.uniform(-1, 1, _FIRST_BOUND)
    if "rows of noise" in case.distortions:
        case.A[_SPARE, :n] = 1e-16 * random.normal(size=n)
    if "odd columns" in case.distortions:
        cols = np.ones(len(case.P))
        cols[random.integers(n)] = 10.0 ** random.choice([-17, 17])
        case.A, case.P, case.c = case.A * cols, case.P * np.outer(cols, cols), case.c * cols
        case.x, case.unit = case.x / cols, case.unit / cols


def _habit(names, random):
    """The distortions with one habit or none, and without those that it would contradict."""
    habit = str(random.choice([*HABITS, *["none"] * len(HABITS)]))
    clashes = {
        "none": [],
        "rounded equations": ["nearly dependent rows"],
        "rows of noise": ["repeated rows", "nearly dependent rows", "scales"],
        "odd columns": ["scales", "rounding entries"],
    }.get(habit, ["free directions"])
    needs = {"none": [], "rounded equations": [habit, "repeated rows"]}.get(habit, [habit])
    return tuple(dict.fromkeys([*(name for name in names if name not in clashes), *needs]))


def _without_solution(case, form, random):
    """Plants a ray strictly inside the cones, so that it survives rounding."""
    centre = np.concatenate([_centre(cone) for cone in form.cones])
    A, x, n = case.A, case.x[0], case.A.shape[1]
    if case.status == "dual_infeasible":
        ray = np.append(np.ones(_BOUNDS), random.choice([-1, 1], n - _BOUNDS))
        A -= form.mask * ray * ((A @ ray + centre) / np.maximum(form.mask.sum(1), 1))[:, None]
        away = np.eye(n) - np.outer(ray, ray) / n
        case.P = away @ case.P @ away
        case.b[0] = A @ x + case.s[0] + centre
        case.c[0] = away @ random.normal(size=n) - ray / n
    else:
        ray = np.append([1, 0, 0], centre[_FIRST_BOUND:])
        ray[_LOOSE] = case.s[0, _LOOSE] < 100
        A[0] -= ray @ A
        case.complete()
        case.b[0, 0] -= case.b[0] @ ray + 1


def _large(random, least, most):
    return 10 ** random.uniform(least, most)


def _small_weight(form, random):
    """In float32 a smaller one would be lost in the rounding of c."""
    return _large(random, -9 if form.dtype == np.float64 else -2, -1)


def _distort(case, form, random):
    """The distortions that b and c must follow."""
    A, s, z, names, is_double = case.A, case.s, case.z, case.distortions, form.dtype == np.float64
    if "repeated rows" in names:
        A[_SPARE] = random.normal(size=2) * [1, random.integers(2)] @ A[:2]
    elif "nearly dependent rows" in names:
        # In float32 a smaller difference would let rounding move the solution.
        A[_SPARE] = A[0] + random.normal(size=A.shape[1]) * _large(
            random, -9 if is_double else -2.5, -2
        )
    if "masks" in names:
        z[0, _FIRST_BOUND:_LOOSE:2][: 1 + random.integers(2)] *= _large(random, 3, 15)
    if "penalties" in names:
        # In float32 a larger weight would round away the other terms of c.
        k, weight = random.integers(len(form.cones) + 1), _large(random, 1, 8 if is_double else 2)
        if k < len(form.cones):
            start = sum(cone.dim for cone in form.cones[:k])
            rows = slice(start, start + form.cones[k].dim)
            z[0, rows] *= weight
            s[1, rows] /= weight if k > 1 else 1  # or else dc would be as large, and cancel
        else:
            case.P[-1, -1] *= weight
    if "small weights" in names:
        k = random.integers(1, len(form.cones))
        start = sum(cone.dim for cone in form.cones[:k])
        z[:, start : start + form.cones[k].dim] *= _small_weight(form, random)
    if "large bounds" in names:
        s[0, _LOOSE] = _large(random, 3, 11 if "scales" in names else 19)
    elif "degenerate points" in names:
        s[:, _LOOSE], z[0, _LOOSE] = 0, random.integers(2)


def _in_other_units(case, cones, random):
    def factors(count):
        return 10 ** random.uniform(-8, 8, count) if random.integers(3) else np.ones(count)

    rows = [factors(c.dim if isinstance(c, ns.Zero | ns.Nonnegative) else 1) for c in cones]
    rows = np.concatenate([np.resize(r, cone.dim) for r, cone in zip(rows, cones, strict=True)])
    cols, objective = factors(len(case.P)), factors(1)
    rows = np.minimum(rows, 1e19 / np.maximum(1, np.abs(case.b[0])))  # more would be no bound
    case.A, case.P = case.A * np.outer(rows, cols), case.P * np.outer(cols, cols) * objective
    case.b, case.c = case.b * rows, case.c * cols * objective
    case.x, case.unit = case.x / cols, case.unit / cols


def cones_of(form, with_twin=True):
    cones = [*form.cones, ns.Nonnegative(1), form.tail or ns.Nonnegative(1)]
    twin = [ns.Zero(1)] * form.is_wide + [ns.Nonnegative(2)] * form.has_habits
    return cones + [form.norm] * bool(form.norm) + twin * with_twin


def patterns_of(form):
    """The entries that a sparse A and P store. A few are zero, unless rounding fills them."""
    m, n = form.mask.shape
    A = scipy.linalg.block_diag(form.mask, np.ones((1 + (form.tail.dim if form.tail else 1), 2)))
    A[_LOOSE:m:2, : n + 1] = 1
    P = scipy.linalg.block_diag(np.ones((n, n)), np.zeros((2, 2)))
    if form.norm:
        G = _norm_rows(form.norm)
        A, P = scipy.linalg.block_diag(A, G), scipy.linalg.block_diag(P, np.eye(G.shape[1]))
    if form.is_wide:
        cols = np.append(np.arange(len(P)), n - 1)
        rows = np.eye(len(cols))[[-1] * (3 if form.has_habits else 1)]
        A, P = np.vstack([A[:, cols], rows]), P[cols][:, cols]
    return A != 0, P != 0


def case(form, seed):
    """With one to three distortions. One case in five has no solution."""
    random = np.random.default_rng([1, seed])
    made = _well_posed(form, random)
    names = WIDE_DISTORTIONS if form.is_wide else DISTORTIONS
    names = [name for name in names if name != "ties" or form.norm]
    names = tuple(map(str, random.permutation(names)[: random.choice([1, 1, 1, 2, 2, 3])]))
    made.status = random.choice(
        ["optimal", "primal_infeasible", "dual_infeasible", "neither"], p=[0.8, 0.08, 0.08, 0.04]
    )
    if made.status != "optimal":
        names = tuple(
            name for name in names if name in ("scales", "large bounds", "rounding entries")
        )
    if made.status == "dual_infeasible" and form.dtype == np.float32:
        made.status = "neither"  # rounding would leave no ray of the equations
    if form.has_habits and made.status == "optimal":
        names = _habit(names, random)
    made.distortions = names
    _distort(made, form, random)
    made.complete()
    if made.status != "optimal":
        _without_solution(made, form, random)
    _with_tail(made, form.tail, _large(random, 6, 14) if "huge optima" in names else 3.0)
    if made.status == "neither":
        made.c[0, -1], made.status = -1, "primal_infeasible"
    if form.norm:
        _with_norm(made, form.norm, _small_weight(form, random) if "ties" in names else 1, random)
    made.unit, made.seen = 1 + np.abs(made.x[0]), np.eye(len(made.P))
    if "rounding entries" in names:
        is_spare = patterns_of(form)[0][: len(made.A), : len(made.P)] & (made.A == 0)
        is_spare[len(form.mask) :] = is_spare[:_FIRST_BOUND] = False
        noise = is_spare * random.normal(size=made.A.shape) * 1e-16
        made.A += noise
        made.b += made.x @ noise.T * (made.status == "optimal")  # a huge x would show it
    if "scales" in names:
        _in_other_units(made, cones_of(form, with_twin=False), random)
    _with_habit(made, form, random)
    if form.is_wide:
        _with_twin(made, form, random)
    return made


def problem_of(form, case):
    def stored(values, pattern):
        values = values.astype(form.dtype)
        return (
            sp.coo_array((values[pattern], np.nonzero(pattern)), values.shape)
            if form.sparse
            else values
        )

    A, P = map(stored, (case.A, case.P), patterns_of(form))
    c, b = case.c[0].astype(form.dtype), case.b[0].astype(form.dtype)
    return ns.Problem(c, A, b, cones_of(form), P if form.quadratic else None)
