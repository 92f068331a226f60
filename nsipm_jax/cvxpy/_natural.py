"""Sending CVXPY's matrix atoms to their natural cones.

CVXPY lets no solver add a cone. So each atom's rule is wrapped, and for our solver alone it gives
a `NonNeg` constraint whose id says which cone its rows are really in.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import NonNeg, Zero
from cvxpy.constraints.constraint import Constraint
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.reductions import Dcp2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.utilities.solver_context import SolverInfo
from jaxtyping import Float

from .. import Dual, LogDet, Nonnegative, QuantumEntropy, QuantumRelativeEntropy, SpectralNorm
from .._algebra.packed import packing
from .._cones.base import Cone

Rows = list[cp.Expression | float]
Rule = Callable[..., tuple[cp.Expression, list[Constraint]]]
_OF_SYMMETRIC = cp.log_det, cp.von_neumann_entr, cp.quantum_rel_entr
# Rows and columns, added. Up to these, CVXPY's own semidefinite form is solved long before a
# natural cone is traced.
_MOST_LIFTED = {cp.log_det: 24, cp.sigma_max: 24, cp.normNuc: 24, cp.von_neumann_entr: 12}
_ASYMMETRY = 1e-6  # of the entries, which no rounding of constants reaches
_EPIGRAPH = "nsipm_epigraph"  # names the variable that goes with each id, so that a lost id is seen
# The rule of an atom such as a support function may put a problem of its own into cones, and then
# rebuild those constraints. That would lose an id and its variable, so only the outermost gets any.
_depth = contextvars.ContextVar("depth", default=0)


class NaturalCones:
    """Among a solver's supported constraints, it asks for them where they repay their trace."""


class SmallNaturalCones:
    """And this for all others."""


class _Id(int):
    cone: Cone


def _packed(X: cp.Expression) -> cp.Expression:
    """Its symmetric part."""
    space = packing(X.shape[0])
    (i, j), n = space.places, space.order
    where = np.tile(np.arange(space.dim), 2), np.append(i * n + j, j * n + i)
    return sp.csr_array((np.tile(space.weights / 2, 2), where), (space.dim, n * n)) @ cp.vec(X, "C")


_FORMS: dict[type, Callable[..., tuple[Cone, Rows]]] = {
    cp.log_det: lambda X: (LogDet(X.shape[0]), [1.0, _packed(X)]),
    cp.von_neumann_entr: lambda X: (QuantumEntropy(X.shape[0]), [1.0, _packed(X)]),
    cp.quantum_rel_entr: lambda X, Y: (
        QuantumRelativeEntropy(X.shape[0]),
        [_packed(X), _packed(Y)],
    ),
    cp.sigma_max: lambda X: (SpectralNorm(*X.shape), [cp.vec(X, "C")]),
    cp.normNuc: lambda X: (Dual(SpectralNorm(*X.shape)), [cp.vec(X, "C")]),
}


def _is_for_us(keywords: dict[str, object], wish: type = NaturalCones) -> bool:
    """If CVXPY no longer tells, its usual rule serves."""
    context = keywords.get("solver_context")
    return wish in (getattr(context, "solver_supported_constraints", None) or ())


def _canonical(
    usual: Rule, atom: cp.Expression, args: list[cp.Expression], *more: object, **keywords: object
) -> tuple[cp.Expression, list[Constraint]]:
    if not _is_for_us(keywords) or _depth.get() != 1 or any(X.ndim != 2 for X in args):
        return usual(atom, args, *more, **keywords)
    is_small = sum(args[0].shape) <= _MOST_LIFTED.get(type(atom), 0)
    if is_small and not _is_for_us(keywords, SmallNaturalCones):
        t, constraints = usual(atom, args, *more, **keywords)
    else:
        t, name = cp.Variable(name=_EPIGRAPH), _Id(get_id())
        name.cone, rows = _FORMS[type(atom)](*args)
        constraints = [NonNeg(cp.hstack([t, *rows]), name)]
    symmetries = map(_symmetry, args) if isinstance(atom, _OF_SYMMETRIC) else ()
    return t, [*constraints, *itertools.chain(*symmetries)]


def _symmetry(X: cp.Expression) -> Iterator[Constraint]:
    """The cone sees only the symmetric part of X, but CVXPY's value of the atom needs all of it.

    So the entries that variables can set apart must agree. Any others differ only by rounding.
    """
    random = np.random.default_rng(0)

    def value(scale: float) -> Float[np.ndarray, "order order"]:
        values = {id(p): cp.Constant(np.zeros(p.shape)) for p in X.parameters()}
        for v in X.variables():
            values[id(v)] = cp.Constant(scale * v.project(random.uniform(1, 2, v.shape)))
        return (values[id(X)] if id(X) in values else X.tree_copy(values)).value

    if X.variables() and not X.is_symmetric():
        change = value(1) - value(0)
        i, j = np.nonzero(np.triu(abs(change - change.T) > _ASYMMETRY * abs(change).max()))
        if len(i):
            yield Zero(X[i, j] - X[j, i])


def _perspective(usual: Rule, *args: object, **keywords: object) -> object:
    """Its rule lays out the inner function for a solver by name, and a layer's has none.

    Clarabel's layout has only cones that we read alike.
    """
    ours = {"solver_context": SolverInfo(cp.CLARABEL)} if _is_for_us(keywords) else {}
    return usual(*args, **keywords | ours)


@contextlib.contextmanager
def _one_level_deeper() -> Iterator[None]:
    token = _depth.set(_depth.get() + 1)
    try:
        yield
    finally:
        _depth.reset(token)


Dcp2Cone.apply = _one_level_deeper()(Dcp2Cone.apply)
# `cp.perspective` is a class in one version, and a function in the next.
_PERSPECTIVE = type(cp.perspective(cp.square(cp.Variable()), cp.Variable(nonneg=True)))
for _atom, _rule in (dict.fromkeys(_FORMS, _canonical) | {_PERSPECTIVE: _perspective}).items():
    if _atom in CANON_METHODS:
        CANON_METHODS[_atom] = functools.partial(_rule, CANON_METHODS[_atom])


def cones_of_inequalities(program: ParamConeProg) -> Iterator[Cone]:
    constraints = [each for each in program.constraints if type(each) is NonNeg]
    made = sum(variable.name() == _EPIGRAPH for variable in program.variables)
    if made != sum(isinstance(constraint.id, _Id) for constraint in constraints):
        raise cp.SolverError(
            f"CVXPY {cp.__version__} has dropped the mark by which NSIPM knows the cone of a "
            "matrix atom, so the answer would be wrong. Use another version, or another solver."
        )
    rows = 0
    for constraint in constraints:
        if isinstance(constraint.id, _Id):
            yield from (Nonnegative(rows), constraint.id.cone)
        rows = 0 if isinstance(constraint.id, _Id) else rows + constraint.size
    yield Nonnegative(rows)
