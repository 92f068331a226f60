"""The stages from the user's problem to the one that is iterated on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._algebra.types import Floats, Rows, Scalar, Truth
from .._algebra.vectors import when
from .._model.data import Data, Triple
from .._model.statement import Statement
from .._runtime.symbolic import sized, unused
from .arrange import Arrangement, arrange
from .decompose import Decomposition, find_decomposition
from .dependent import Equations, Redundancy, find_equations
from .dualise import Dualisation, find_dualisation
from .equilibrate import Scales, equilibrate
from .means import Means, find_means
from .presolve import (
    FixedVariables,
    Inequalities,
    NeedlessRows,
    find_fixed_variables,
    find_needless_rows,
)
from .rotate import Rotation, find_rotation
from .slacks import Slacks, find_slacks
from .stage import Reshaping, Shape, Stage
from .support import Support
from .terms import Terms, find_terms


class Pipeline(NamedTuple):
    """Planned once for a structure."""

    arrangement: Arrangement
    equations: Equations
    stages: dict[str, Stage | Inequalities]  # by the names of their classes
    # The factor by which an error in each final row can grow on its way to the user's rows, where
    # several add up to one.
    growth: Float[np.ndarray, " m"]

    def shape(self, before: type | None = None) -> Shape:
        """Of the problem that such a stage is given, or of the last."""
        shape = self.arrangement.after
        for stage in self.stages.values():
            if type(stage) is before:
                break
            shape = stage.after if isinstance(stage, Reshaping) else shape
        return shape

    @property
    def is_dualised(self) -> bool:
        return Dualisation.__name__ in self.stages

    def error_growth(self) -> Rows:
        return jnp.asarray(sized(self, m=self.shape().lengths()[0]).growth, float)

    def suits(self, A: Floats | np.ndarray) -> bool:
        """Whether the entries that the stages divide by are all nonzero."""
        for stage in self.stages.values():
            if isinstance(stage, Slacks | Dualisation) and stage.is_used:
                values = np.abs(np.asarray(A))
                return bool(values[stage.pivot].min() > 1e-13 * values.max())
        return True

    def for_larger_costs(self, scales: Scales, factor: Scalar) -> Scales:
        if self.is_dualised:
            return scales._replace(primal=scales.primal / factor)
        return scales._replace(dual=scales.dual / factor)

    def run(
        self,
        data: Data,
        redundancy: Redundancy,
        scales: Scales | None = None,
        needless: Bool[Array, " rows"] | None = None,
    ) -> "Prepared":
        """A later run is given what the first decided, which rounding could otherwise change."""
        steps = []
        for stage in redundancy, *self.stages.values():
            stage = sized(stage, m=data.b.size, n=data.c.size)
            if isinstance(stage, Inequalities):
                needless = stage.needless(data) if needless is None else needless
                stage = NeedlessRows(needless, is_used=stage.is_used)
            steps.append(_Step.of(stage, data))
            data = steps[-1].after
        scales = scales or equilibrate(data)
        return Prepared(tuple(steps), scales, needless, scales.reduce(data))  # type: ignore[arg-type]


class _Step(NamedTuple):
    stage: Stage
    before: Data
    after: Data

    @staticmethod
    def of(stage: Stage, data: Data) -> "_Step":
        after = when(stage.is_used, lambda: stage.reduce(data), lambda: stage.skip(data))
        return _Step(stage, data, after)

    def enter(self, point: Triple) -> Triple:
        stage, data, fitted = self.stage, self.before, self.after.fitted
        return when(stage.is_used, lambda: fitted(stage.enter(data, point)), lambda: fitted(point))

    def leave(self, point: Triple, tau: Scalar) -> Triple:
        stage, data, fitted = self.stage, self.before, self.before.fitted
        return when(
            stage.is_used, lambda: fitted(stage.leave(data, point, tau)), lambda: fitted(point)
        )


class Prepared(NamedTuple):
    steps: tuple[_Step, ...]
    scales: Scales
    needless: Bool[Array, " rows"]
    data: Data

    def enter(self, point: Triple) -> Triple:
        for step in self.steps:
            point = step.enter(point)
        return self.scales.enter(point)

    @property
    def is_rotated(self) -> Truth:
        return next(step.stage.is_used for step in self.steps if isinstance(step.stage, Rotation))

    def leave(self, point: Triple, tau: Scalar) -> Triple:
        point = self.scales.leave(point)
        for step in reversed(self.steps):
            point = step.leave(point, tau)
        return point


def plan_pipeline(
    statement: Statement, support: Support, presolve: bool, smoothed: bool, memory_limit: float
) -> Pipeline:
    arrangement = arrange(statement, support)
    shape, stages = arrangement.after, dict[str, Stage | Inequalities]()
    equations = find_equations(shape, memory_limit)

    def add(stage: Stage | Inequalities | None) -> None:
        nonlocal shape
        if stage is not None:
            stages[type(stage).__name__] = stage
            shape = stage.after if isinstance(stage, Reshaping) else shape

    # Smoothing asks for a point of the central path, which depends on how the cones are written.
    may_alter_path = presolve and not smoothed
    dual = find_dualisation(shape) if presolve else None
    if not dual and not shape.A.is_dense:
        add((presolve and find_slacks(shape)) or unused(Slacks, after=shape))
        add((presolve and find_fixed_variables(shape)) or unused(FixedVariables))
    add(find_needless_rows(shape, may_alter_path))
    add(dual)
    add(find_rotation(shape) or unused(Rotation, after=shape))
    add(find_terms(shape))
    if may_alter_path:
        add(find_means(shape))
    add(find_decomposition(shape, splits=may_alter_path))
    return Pipeline(arrangement, equations, stages, _growth(list(stages.values()), shape))


def _growth(stages: list[Stage | Inequalities], shape: Shape) -> Float[np.ndarray, " m"]:
    growth = np.ones(1)
    for stage in stages:
        if isinstance(stage, Rotation) and stage.is_used:
            growth = np.where(stage.signs == 0, 1, np.sqrt(2)) * growth
        elif isinstance(stage, Means):
            growth = growth.take(stage.origin, mode="clip")
        elif isinstance(stage, Terms | Decomposition):
            own = np.bincount(stage.origin)[stage.origin]
            growth = np.where(stage.is_summed, own, 1) * growth.take(stage.origin, mode="clip")
    return growth * np.ones(shape.A.shape[0])
