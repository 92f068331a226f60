"""A quadratic program as people state one, and its way to a conic problem and back."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from ._algebra.matrix import Pattern
from ._algebra.types import DType, Floats, Indices
from ._cones.linear import Nonnegative, Zero
from ._model import delivery, inputs
from ._model.data import Triple
from ._model.fields import with_fields
from ._model.inputs import Given, MatrixLike
from ._model.problem import Problem, to_scipy
from ._model.solution import Report, Solution
from ._prepare.arrange import INFINITE_BOUND
from ._program.forms import nonzeros_of
from ._runtime.arrays import namespace, on_device
from ._runtime.routine import STRUCTURES_KEPT
from ._solve import solve

_NOTHING: Any = np.zeros(0, bool)  # which widens no other type


class QPSolution(Report):
    """As `Solution`, with Px + q + A'y + G'z - z_lb + z_ub = 0. An absent part has no entries.

    Attributes:
        y: The multipliers of Ax = b.
        z: Those of Gx <= h, less any of h_lb <= Gx.
        z_lb, z_ub: Those of lb <= x and x <= ub.
        s: The slack h + excess - Gx.
        excess: By how much Gx breaks its bounds, under `elastic`. The objective includes its cost.
    """

    y: Float[Array, "*batch equations"]
    z: Float[Array, "*batch inequalities"]
    z_lb: Float[Array, "*batch _"]
    z_ub: Float[Array, "*batch _"]
    s: Float[Array, "*batch inequalities"]
    excess: Float[Array, "*batch _"]
    _conic: Triple  # for a warm start

    __repr__ = Report.__repr__


class _Rows(NamedTuple):
    """How many the conic problem has of each kind, in its order."""

    A: int
    G: int
    h_lb: int
    excess: int
    lb: int
    ub: int


def solve_qp(
    P: MatrixLike,
    q: Given,
    G: MatrixLike = None,
    h: Given = None,
    A: MatrixLike = None,
    b: Given = None,
    *,
    h_lb: Given = None,
    lb: Given = None,
    ub: Given = None,
    elastic: Given = None,
    **options: Any,
) -> QPSolution:
    """Minimise x'Px/2 + q'x subject to h_lb <= Gx <= h, Ax = b and lb <= x <= ub.

    It is differentiable in every array, and works under every transformation.

    Args:
        P: A full symmetric, positive semidefinite matrix, or None for a linear program. Each
            matrix is a NumPy or JAX array, a SciPy sparse matrix or a BCOO.
        q: The linear cost.
        G, h: The inequalities. An entry of h may be infinite.
        A, b: The equations.
        h_lb: A lower bound for all rows of G or one for each. It may be infinite, or equal to h.
        lb, ub: A bound for all variables or one for each. They may be infinite.
        elastic: Lets Gx break its bounds at this cost a unit; one for all rows or one for each.
            The equations and the bounds stay hard, and so does a row whose cost is infinite.
        **options: As for `solve`. `warm_start` is an earlier `QPSolution`, or a guess of x.
    """
    given = P, q, G, h, A, b
    q = inputs.numbers("q", q, inputs.INFINITIES)
    if q.ndim != 1 or q.size == 0:
        raise ValueError(f"q must be a vector, not of shape {q.shape}. For a batch, use jax.vmap.")
    n = q.size
    A_pattern, A, b = _constraints("A", A, "b", b, n, ())
    G_pattern, G, h = _constraints("G", G, "h", h, n, (np.inf,))
    lb, ub = _for_each("lb", lb, n, -np.inf), _for_each("ub", ub, n, np.inf)
    h_lb = _for_each("h_lb", h_lb, h.size, -np.inf)
    elastic = _for_each("elastic", elastic, h.size, np.inf)
    if not inputs.is_traced(elastic) and np.any(np.asarray(elastic) <= 0):
        raise ValueError("elastic must be positive; for hard inequalities leave it out")
    rows = _Rows(b.size, h.size, h_lb.size, elastic.size, lb.size, ub.size)
    P_pattern, P = _cost(P, n, is_widened=rows.excess > 0)
    checked = zip((P, q, G, h, A, b), given, strict=True)
    dtype = min((v.dtype for v, was in checked if was is not None), key=_width)

    template, order = _conic(P_pattern, A_pattern, G_pattern, rows, dtype)
    entries = _joined(
        A, G, _negative(G) if rows.h_lb else _NOTHING, np.array([1, -1], dtype), order=order
    )
    problem = with_fields(
        template,
        c=_joined(q, elastic),
        b=_joined(b, h, _negative(h_lb), np.zeros(rows.excess, dtype), _negative(lb), ub),
        _A=entries,
        _P=P,
    )
    if isinstance(start := options.pop("warm_start", None), QPSolution):
        start = start._conic
    elif start is not None and rows.excess:
        x = inputs.vector("warm_start", start, n, f"q has {n} entries")
        start = _joined(x, np.zeros(rows.excess, x.dtype))
    final = {name: options.pop(name) for name in delivery.OPTIONS if name in options}
    solution = solve(problem, warm_start=start, **options)
    return _in_parts(_in_type(solution, problem.b, dtype, final), n, rows)


def _constraints(
    name: str, matrix: MatrixLike, side: str, vector: Given, n: int, infinities: tuple[float, ...]
) -> tuple[Pattern, Floats, Floats]:
    if (matrix is None) != (vector is None):
        raise ValueError(f"{name} and {side} must be given together")
    if matrix is None:
        return Pattern((0, n)), _NOTHING, _NOTHING
    if not inputs.is_sparse(matrix) and (matrix := inputs.numbers(name, matrix)).ndim == 1:
        matrix = namespace(matrix).reshape(matrix, (-1, matrix.size or n))  # one row, or none
        vector = inputs.numbers(side, vector, infinities).reshape(-1)
    pattern = inputs.pattern_of(name, matrix)
    m, columns = pattern.shape
    if columns != n:
        raise ValueError(f"{name} has {columns} columns, but q has {n} entries")
    vector = inputs.vector(side, vector, m, f"{name} has {m} rows", infinities)
    values = inputs.values_on(name, matrix, pattern)
    return *(nonzeros_of(name, pattern, values) or (pattern, values)), vector


def _cost(P: MatrixLike, n: int, is_widened: bool) -> tuple[Pattern | None, Floats | None]:
    """With further variables P is sparse, and otherwise `solve` looks for its zeros."""
    if P is None:
        return None, None
    pattern = inputs.pattern_of("P", P, symmetric=True)
    if pattern.shape != (n, n):
        raise ValueError(f"P has shape {pattern.shape}, but q has {n} entries")
    values = inputs.values_on("P", P, pattern)
    inputs.check_symmetric("P", values, pattern)
    if not is_widened:
        return pattern, values
    return nonzeros_of("P", pattern, values) or (pattern, _joined(values))


def _for_each(name: str, value: Given, size: int, infinity: float) -> Floats:
    if value is None:
        return _NOTHING
    array = inputs.numbers(name, value, (infinity,))
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or have shape ({size},), not {array.shape}")
    return namespace(array).broadcast_to(array, (size,))


@functools.lru_cache(STRUCTURES_KEPT)
def _conic(
    P: Pattern | None, A: Pattern, G: Pattern, rows: _Rows, dtype: DType
) -> tuple[Problem, Indices]:
    """The problem in x and the excess, and where each entry of it lies in (A, G, -G, 1, -1).

    -G is there only for lower bounds.
    """
    n, width = A.shape[1], A.shape[1] + rows.excess
    given = A.size + G.size * (1 + (rows.h_lb > 0))
    one, minus_one = given + 1, given + 2
    sides = (to_scipy(1 + first + np.arange(G.size), G) for first in (A.size, A.size + G.size))
    excess = minus_one * _eye(rows.G, rows.excess)
    places = sp.block_array(
        [
            [to_scipy(1 + np.arange(A.size), A), None],
            *([side, excess] for side in itertools.islice(sides, 1 + (rows.h_lb > 0))),
            [None, minus_one * _eye(rows.excess, rows.excess)],
            [minus_one * _eye(rows.lb, n), None],
            [one * _eye(rows.ub, n), None],
        ],
        format="csr",
    ).sorted_indices()
    order, ones = places.data.astype(int) - 1, places.astype(bool)
    if places.nnz == given == sum(rows) * n and A.is_dense and G.is_dense:
        order, ones = order.reshape(places.shape), ones.toarray()
    cost = None
    if P is not None:
        cost = np.zeros(P.shape, bool) if P.is_dense else to_scipy(np.zeros(P.size), P).astype(bool)
        if rows.excess:
            cost = sp.coo_array((np.ones(P.size, bool), tuple(P.coordinates())), (width, width))
    cones = Zero(rows.A), Nonnegative(sum(rows) - rows.A)
    with jax.ensure_compile_time_eval():
        problem = Problem(np.zeros(width, bool), ones, np.zeros(sum(rows), bool), cones, cost)
    if rows.h_lb and not rows.excess:
        copies, upper = np.arange(sum(rows)), rows.A + np.arange(rows.G)
        copies[upper + rows.G] = upper
        pattern = dataclasses.replace(problem._structure.A, copies=copies)
        problem = with_fields(
            problem, _structure=dataclasses.replace(problem._structure, A=pattern)
        )
    return problem._made_from(dtype), order


def _in_type(solution: Solution, b: Floats, dtype: DType, options: dict[str, bool]) -> Solution:
    """A narrow part may have been joined to a wider one, and so have left the solution wide."""
    if solution.x.dtype == dtype:
        return delivery.delivered(solution, (), **options)[0]
    s = jnp.where(b.astype(float) < INFINITE_BOUND, solution.s, jnp.finfo(dtype).max)
    own = {"objective": solution.objective, "x": solution.x, "s": s, "z": solution.z}
    outputs = [delivery.Output(value, dtype) for value in own.values()]
    solution, values = delivery.delivered(solution, outputs, **options)
    return with_fields(solution, **dict(zip(own, values, strict=True)))


def _in_parts(solution: Solution, n: int, rows: _Rows) -> QPSolution:
    xp = namespace(solution.x, solution.s, solution.z)
    x, s, z = map(xp.asarray, (solution.x, solution.s, solution.z))
    s, z = (_Rows._make(xp.split(v, np.cumsum(rows[:-1]))) for v in (s, z))
    parts = {"x": x[:n], "excess": x[n:], "s": s.G, "y": z.A, "z_lb": z.lb, "z_ub": z.ub}
    parts["z"] = z.G - z.h_lb if rows.h_lb else z.G
    fields = {name: getattr(solution, name) for name in Report.__dataclass_fields__}
    fields |= jax.tree.map(on_device, parts) if xp is np else parts
    conic = Triple(solution.x, solution.s, solution.z)
    return with_fields(object.__new__(QPSolution), **fields, _conic=conic)


def _eye(m: int, n: int) -> sp.coo_array:
    return sp.coo_array((np.ones(min(m, n)), (np.arange(min(m, n)),) * 2), (m, n))


def _width(dtype: DType) -> int:
    return dtype.itemsize


def _negative(v: Floats) -> Floats:
    return v if v is _NOTHING else namespace(v).negative(v)


def _joined(*arrays: Any, order: Indices | slice = slice(None)) -> Floats:
    """As one flat array of a type that holds them all. Known numbers stay known under `jit`."""
    with jax.numpy_dtype_promotion("standard"):
        xp, dtype = namespace(*arrays), jnp.result_type(*(v.dtype for v in arrays))
    joined = xp.concatenate([xp.asarray(v).astype(dtype).ravel() for v in arrays])[order]
    return on_device(joined) if xp is np else joined
