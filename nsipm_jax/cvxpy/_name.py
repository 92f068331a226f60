"""Making `solver="NSIPM"` work. CVXPY has no interface for that, so its tables are added to."""

import functools
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy import Problem
from cvxpy.error import SolverError
from cvxpy.reductions.solvers import defines, solving_chain
from cvxpy.settings import EXTRA_STATS

from .. import Solution
from ._solver import NSIPM


def register() -> None:
    """Last in each table, so that CVXPY's own choice of a solver stays as it was."""
    solver = NSIPM()
    getattr(defines, "SOLVER_MAP_CONIC", {})[solver.name()] = solver
    lists = [getattr(defines, name, None) for name in ("CONIC_SOLVERS", "INSTALLED_CONIC_SOLVERS")]
    # CVXPY lists the installed solvers once, when it is imported, and so does skfolio.
    for name in "cvxpy.reductions.solvers.defines", "skfolio.optimization.convex._base":
        lists.append(getattr(sys.modules.get(name), "INSTALLED_SOLVERS", None))
    for names in lists:
        if isinstance(names, list):
            names.append(solver.name())
    if usual := getattr(solving_chain, "_resolve_solver", None):

        def resolve(given: object, form: Any, *args: object, **keywords: object) -> object:
            if solver == str(given).upper() or isinstance(given, NSIPM):
                refuse_integers(form.is_mixed_integer())
            return usual(given, form, *args, **keywords)

        solving_chain._resolve_solver = resolve
    if describe := getattr(solving_chain, "SolverInfo", None):

        def without_inferred_bounds(*args: object, **keywords: object) -> object:
            """Those of CVXPY's own variables are needless rows, and fail on sparse constants."""
            ours = {"supports_bounds": False} if keywords.get("solver") == solver.name() else {}
            return describe(*args, **keywords | ours)

        solving_chain.SolverInfo = without_inferred_bounds
    Problem.unpack = _with_a_finite_value(Problem.unpack)
    # A worker is sent only the solver's name. It also inherits these settings, and unpickling a
    # class imports its package.
    getattr(multiprocessing.current_process(), "_config", {})[__name__] = NSIPM


def _with_a_finite_value(unpack: Callable[[Problem, Any], None]) -> Callable[[Problem, Any], None]:
    """CVXPY evaluates the objective at x. An exact x can lie on the edge of an atom's domain, where
    that gives 0 / 0 or the root of a rounding error. The solver's own value then stands in."""

    @functools.wraps(unpack)
    def unpacked(problem: Problem, solution: Any) -> None:
        if not isinstance((solution.attr or {}).get(EXTRA_STATS), Solution):
            return unpack(problem, solution)
        with np.errstate(invalid="ignore", divide="ignore"):
            unpack(problem, solution)
        if not np.isfinite(problem.value):
            problem._value = np.float64(solution.opt_val)

    return unpacked


def refuse_integers(has_any: bool) -> None:
    if has_any:
        raise SolverError(
            "The problem is mixed-integer, and NSIPM has no integer variables. "
            'Use solver="HIGHS" if it is linear, and otherwise solver="SCIP".'
        )
