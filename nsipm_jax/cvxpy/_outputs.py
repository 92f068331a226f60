"""A layer's outputs: which parts of the solution they need, and their values."""

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from jaxtyping import Array, Float, Shaped

from .. import Solution
from .._algebra.types import DType
from .._model import delivery
from .._model.fields import with_fields
from .._options import Options
from .._prepare.stage import indices
from ._formulas import Slots, dense
from ._lifting import Lifting
from ._wiring import Canonical, Output

Duals: TypeAlias = dict[int, Any]  # CVXPY's values, by the ids of the constraints


def as_expression(output: object) -> cp.Expression:
    if isinstance(output, cp.Constraint):
        if len(output.dual_variables) > 1:
            raise ValueError(f"{output} has several dual values: list its dual_variables")
        return output.dual_variables[0]
    if not isinstance(output, cp.Expression):
        raise ValueError(f"an output must be an expression or a constraint, not {output!r}")
    return output


class Results:
    """Finds the slots of the user's outputs, and the parts of the solution that they need."""

    def __init__(
        self, problem: cp.Problem, lifting: Lifting, canonical: Canonical, gp: bool
    ) -> None:
        self.parts: list[Output] = []
        self._lifting, self._canonical, self._gp = lifting, canonical, gp
        self._variables = {variable.id for variable in problem.variables()}
        self._owners = {v.id: each for each in problem.constraints for v in each.dual_variables}
        self._found, self._complex = set[int](), set[int]()  # variables, and duals among them

    def is_dual(self, output: cp.Expression) -> bool:
        return isinstance(output, cp.Variable) and output.id in self._owners

    def result(self, output: cp.Expression) -> tuple[int, bool]:
        """Its slot, and whether it is complex."""
        slot = self._slot(output)
        return slot, output.is_complex() or any(v.id in self._complex for v in output.variables())

    def _slot(self, output: cp.Expression) -> int:
        formulas = self._lifting.formulas
        for variable in output.variables():
            if variable.id not in self._found:
                self._found.add(variable.id)
                formulas.define(variable, self._of_variable(variable))
        return formulas.slot(output)

    @functools.cached_property
    def _probes(self) -> list[Duals]:
        """Each entry of a dual value is a multiple of one of z's, and these two tell which."""
        m = self._canonical.program.constr_size
        return [_duals_at(z, self._canonical) for z in (np.ones(m), np.arange(m, dtype=float))]

    def _added(self, part: Output) -> int:
        self.parts.append(part)
        return -len(self.parts)

    def _of_variable(self, variable: cp.Variable) -> int:
        formulas, (program, chain, _) = self._lifting.formulas, self._canonical
        if variable.id in self._owners:
            duals = _dual_of(variable, self._owners[variable.id], self._probes)
            slots = list(map(self._added, duals))
            if len(slots) == 1:
                return slots[0]
            self._complex.add(variable.id)
            return formulas.add("complex", slots, variable.shape)
        if variable.id not in self._variables:
            raise ValueError(f"{variable} is neither a variable of the problem nor a dual variable")
        if (new := self._lifting.replaced.get(variable.id, variable)) is variable:
            return self._added(_primal_of(variable, chain, program, self._gp))
        self._variables |= {each.id for each in new.variables()}
        return self._slot(new)


def _primal_of(
    variable: cp.Variable, chain: SolvingChain, program: ParamConeProg, gp: bool
) -> Output:
    (key,) = chain.compose_var_id_map().get(variable.id, [variable.id])
    inner = program.id_to_var[key]
    # Send the numbers 1, 2, ... back as if they were a solution, and see where they land.
    marks = 1.0 + np.arange(inner.size).reshape(inner.shape, order="F")
    if inner.shape != variable.shape:
        marks = dense(recover_value_for_leaf(variable, marks, project=False))
    entries = program.var_id_to_col[key] + np.maximum(marks - 1, 0)
    return Output("x", indices(entries), np.asarray(marks > 0), gp)


def _duals_at(z: Float[np.ndarray, " m"], canonical: Canonical) -> Duals:
    program, chain, inverse = canonical
    x = {program.x.id: np.zeros(program.x.size)}
    solution = CvxpySolution(cp.OPTIMAL, 0.0, x, chain.solver.duals(z, inverse[-1]), {})
    for reduction, data in zip(chain.reductions[-2::-1], inverse[-2::-1], strict=True):
        solution = reduction.invert(solution, data)
    return dict(solution.dual_vars)


def _dual_of(variable: cp.Variable, constraint: cp.Constraint, probes: list[Duals]) -> list[Output]:
    """Its real part, and any imaginary one."""
    place = [v.id for v in constraint.dual_variables].index(variable.id)

    def value_in(duals: Duals) -> Shaped[np.ndarray, "..."]:
        blank = copy.copy(constraint)
        blank.dual_variables = [cp.Variable(v.shape) for v in constraint.dual_variables]
        if constraint.id in duals:
            blank.save_dual_value(duals[constraint.id])
        if (value := blank.dual_variables[place].value) is None:
            raise ValueError(f"CVXPY gives no dual value for {constraint}")
        return np.reshape(value, variable.shape)

    weights, marks = map(value_in, probes)
    parts = [
        (part(weights), part(marks)) for part in (np.real, np.imag)[: 1 + np.iscomplexobj(weights)]
    ]
    return [Output("z", indices(np.rint(k / np.where(w == 0, 1, w))), w, False) for w, k in parts]


def delivered(
    wiring: Sequence[Output],
    results: Sequence[tuple[int, bool]],
    gp: bool,
    solution: Solution,
    slots: Slots,
    dtype: DType,
    final: Options,
) -> tuple[tuple[Array, ...], Solution]:
    """The outputs of one solve, in their final type."""
    parts = {}
    for k, o in enumerate(wiring, 1):
        value = getattr(solution, o.vector)[o.entries] * o.weights
        parts[-k] = delivery.Output(value, dtype, o.exponential)
        slots[-k] = jnp.exp(value) if o.exponential else value
    outputs = []
    for k, is_complex in results:
        value = slots[k]
        if is_complex:
            wide = jnp.promote_types(dtype, jnp.float32)  # as no complex type is narrower
            outputs.append([delivery.Output(v, wide) for v in (value.real, value.imag)])
        else:
            outputs.append([parts.get(k) or delivery.Output(value.real, dtype)])
    objective = delivery.Output(solution.objective, solution.objective.dtype, gp)
    solution, flat = delivery.delivered(solution, [objective, *itertools.chain(*outputs)], **final)
    rest = iter(flat[1:])
    joined = (
        jax.lax.complex(next(rest), next(rest)) if each[1:] else next(rest) for each in outputs
    )
    return tuple(joined), with_fields(solution, objective=flat[0])
