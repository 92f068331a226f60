"""All that follows from a structure without its numbers."""

import math
from typing import NamedTuple

from jaxtyping import PyTree

from .._algebra.types import Number
from .._linalg.convexity import ConvexityTest, plan_convexity_test
from .._linalg.dense import DenseSolver
from .._linalg.folded import Folding, find_folding, origins
from .._linalg.memory import DEFAULT_MEMORY_LIMIT, require
from .._linalg.paired import Pairing, find_pairing
from .._linalg.solver import LinearSolver, NewtonSolver
from .._linalg.sparse import SparseSolver
from .._methods.embedding import Embedding
from .._model.data import Data
from .._model.statement import Statement
from .._prepare.decompose import Decomposition
from .._prepare.equilibrate import Scales
from .._prepare.means import Means
from .._prepare.pipeline import Pipeline, plan_pipeline
from .._prepare.support import Support
from .._prepare.terms import Terms

# The limit has been heeded by the time that these are traced.
_UNLIMITED: dict[type, LinearSolver] = {
    kind: kind(math.inf) for kind in (DenseSolver, SparseSolver)
}
_USUAL = {kind: kind() for kind in _UNLIMITED}


class Analysis(NamedTuple):
    pipeline: Pipeline
    solver: LinearSolver
    plan: PyTree
    form: Pairing | Folding  # of A
    convexity: ConvexityTest | None

    @property
    def has_twin(self) -> bool:
        """Whether its code can be traced with symbolic lengths."""
        rare = (isinstance(v, Terms | Means | Decomposition) for v in self.pipeline.stages.values())
        return type(self.solver) in _USUAL and not any(rare)

    def model(self, rounding: Number, scales: Scales, data: Data) -> Embedding:
        data = data._replace(A=self.form.split(data.A))
        return Embedding(data, self.solver, self.plan, scales, rounding)


def analyse(
    statement: Statement,
    support: Support,
    solver: LinearSolver | None,
    presolve: bool,
    smoothed: bool,
) -> Analysis:
    limit = getattr(solver, "memory_limit", DEFAULT_MEMORY_LIMIT)
    held = sum(blocks.count * blocks.workspace for blocks in statement.layout)
    require(8 * held, limit, "the scaling of the cones")
    pipeline = plan_pipeline(statement, support, presolve, smoothed, limit)
    P, A, layout, *_ = pipeline.shape()
    solver = solver or _USUAL[DenseSolver if A.is_dense else SparseSolver]
    has_stated_rows = layout == statement.layout and not pipeline.is_dualised
    origin = origins(statement) if has_stated_rows else None
    form = find_folding(A.shape[0], origin) if A.is_dense else find_pairing(A, origin)
    A = form.distinct if isinstance(form, Pairing) else A
    plan = solver.analyse(P, A, layout) if isinstance(solver, NewtonSolver) else None
    convexity = plan_convexity_test(statement.P, limit) if statement.P else None
    analysis = Analysis(pipeline, solver, plan, form, convexity)
    return analysis._replace(solver=_UNLIMITED[type(solver)]) if analysis.has_twin else analysis
