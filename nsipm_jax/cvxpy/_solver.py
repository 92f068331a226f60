"""The solver as CVXPY calls it."""

import time
from typing import Any, TypeAlias

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind
from jaxtyping import Float

from .. import Solution as Answer
from .. import Status, solve
from .._model.data import Triple
from .._model.fields import with_fields
from .._options import Options, translated, warn_of_ignored
from .._runtime.cpu import in_float64
from ._conic import Conic, Record, shared_by_repeated_equations
from ._natural import NaturalCones

Shape: TypeAlias = tuple[int, ...]
Result: TypeAlias = tuple[Answer, float]  # and the seconds that it took
_CONIC = "NSIPM problem"  # in the cache that CVXPY keeps for a problem
# Entries of A. Polishing a larger problem can take longer than the set-up and the solve together,
# and most of that is for a derivative, which CVXPY does not ask for.
_MOST_POLISHED = 50_000
_STATUSES = {
    Status.optimal: keys.OPTIMAL,
    Status.inaccurate: keys.OPTIMAL_INACCURATE,
    Status.primal_infeasible: keys.INFEASIBLE,
    Status.dual_infeasible: keys.UNBOUNDED,
    Status.max_steps: keys.USER_LIMIT,
    Status.time_limit: keys.USER_LIMIT,
}


class NSIPM(ConicSolver):  # type: ignore[misc]
    """A CVXPY solver: `problem.solve(solver="NSIPM", tol=1e-9)`, or `solver=NSIPM(tol=1e-9)`.

    The keywords of `nsipm_jax.solve` and of other solvers may be given here or to
    `problem.solve`, except that `method` must be given here, since CVXPY has its own. It always
    works in float64. `problem.solver_stats.extra_stats` is the `Solution`.
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = (
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        ExpCone,
        PowCone3D,
        SvecPSD,
        NaturalCones,
    )
    EXP_CONE_ORDER = (0, 1, 2)
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        self.options = _ours(options)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):  # libraries look for a solver among the installed names
            return other == self.name()
        # CVXPY keeps its canonical form while the solver compares equal.
        return type(other) is type(self) and other.options == self.options

    def __repr__(self) -> str:
        return f"NSIPM({', '.join(f'{key}={value!r}' for key, value in self.options.items())})"

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "NSIPM"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Record) -> str:
        return (
            "@article{dahl2021, author = {Joachim Dahl and Erling D. Andersen}, title = "
            "{A primal-dual interior-point algorithm for nonsymmetric exponential-cone "
            "optimization}, journal = {Mathematical Programming}, year = {2021}}"
        )

    def apply(self, problem: ParamConeProg) -> tuple[Record, Record]:
        data, inverse_data = super().apply(problem)
        dims = data[self.DIMS]
        return data | {"n_eq": dims.zero, "n_ineq": dims.nonneg}, inverse_data

    def solve_via_data(
        self,
        data: Record,
        warm_start: bool,
        verbose: bool,
        solver_opts: Record,
        solver_cache: dict[str, Record] | None = None,
    ) -> Result:
        given = {key: value for key, value in (solver_opts or {}).items() if key != "use_quad_obj"}
        options = self.options | _ours(given)
        options["verbose"] = verbose or options.get("verbose", False)
        if isinstance(options.get("warm_start"), bool):
            warm_start = options.pop("warm_start")
        cache = {} if solver_cache is None else solver_cache
        with in_float64():
            problem = cache[_CONIC].again(data) if _CONIC in cache else None
            if problem is None:
                cache[_CONIC] = Conic(data)
                problem = cache[_CONIC].problem
            options.setdefault("polish", problem._A.size <= _MOST_POLISHED)
            last = cache.get(self.name()) if warm_start else None
            suits = last and (last.x.shape, last.z.shape) == (problem.c.shape, problem.b.shape)
            options.setdefault("warm_start", last if suits else None)
            # Arrays of another device would take the solve there.
            options["warm_start"] = jax.tree.map(np.asarray, options["warm_start"])
            start = time.perf_counter()
            solution = jax.tree.map(np.asarray, solve(problem, **options))
        if solution.status == Status.optimal:
            cache[self.name()] = Triple(solution.x, solution.s, solution.z)
        z = shared_by_repeated_equations(solution.z, data)
        return with_fields(solution, z=z), time.perf_counter() - start

    def invert(self, result: Result, inverse_data: Record) -> Solution:
        solution, seconds = result
        ours = Status(int(solution.status))
        if ours not in _STATUSES:
            raise SolverError(f"NSIPM ended as {ours.name}. {ours.message}")
        stats = {
            keys.SOLVE_TIME: seconds,
            keys.NUM_ITERS: int(solution.iterations),
            keys.EXTRA_STATS: solution,
        }
        duals = self.duals(np.array(solution.z), inverse_data)
        if _STATUSES[ours] not in keys.SOLUTION_PRESENT:
            return failure_solution(_STATUSES[ours], stats, duals)
        value = float(solution.objective) + inverse_data[keys.OFFSET]
        return Solution(
            _STATUSES[ours], value, {inverse_data[self.VAR_ID]: np.array(solution.x)}, duals, stats
        )

    def duals(self, z: Float[np.ndarray, " m"], inverse_data: Record) -> dict[int, object]:
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return utilities.get_dual_values(z, utilities.extract_dual_value, constraints)


def _ours(given: Options) -> Options:
    options, ignored = translated(given)
    warn_of_ignored(ignored)
    return options


def guess_from(last: Answer | Triple | None, shape: Shape, batch: Shape = ()) -> Triple:
    """`last` if it suits this shape of A. Otherwise NaN, which starts cold in the same program."""
    m, n = shape
    if last is not None and (last.x.shape, last.z.shape) == ((*batch, n), (*batch, m)):
        return Triple(last.x, last.s, last.z)
    return Triple(*(np.full((*batch, size), np.nan) for size in (n, m, m)))  # type: ignore[arg-type]
