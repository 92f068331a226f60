"""The state that each public class is stored as."""

import jax
import numpy as np
from jaxtyping import PyTree

from .._algebra.matrix import Pattern
from .._cones.barrier import BarrierCone
from .._cones.base import Cone
from .._cones.dual import Dual
from .._cones.exponential import Exponential
from .._cones.generalized_power import GeneralizedPower
from .._cones.grouping import group_cones
from .._cones.linear import Nonnegative, Zero
from .._cones.perspective import LogDet, QuantumEntropy
from .._cones.power import Power
from .._cones.psd import PSD, HermitianPSD
from .._cones.quantum_relative_entropy import QuantumRelativeEntropy
from .._cones.relative_entropy import RelativeEntropy
from .._cones.second_order import RotatedSecondOrder, SecondOrder
from .._cones.spectral_norm import SpectralNorm
from .._formats.text import Limits
from .._layer import ConicLayer, _Constant
from .._linalg.dense import DenseSolver
from .._linalg.sparse import SparseSolver
from .._methods.dahl_andersen import DahlAndersen
from .._methods.dual_barrier import DualBarrier
from .._methods.skajaa_ye import SkajaaYe
from .._model.data import Triple
from .._model.problem import Problem, StandardProblem, Structure
from .._model.solution import Errors, History, Solution, StandardSolution
from .._model.status import Status
from .._solve_qp import QPSolution
from .record import State, register, register_by_fields, unchecked

Groups = tuple[Cone, ...]

register_by_fields(Zero, Nonnegative, SecondOrder, RotatedSecondOrder, PSD, HermitianPSD, Dual)
register_by_fields(Exponential, Power, GeneralizedPower, RelativeEntropy, SpectralNorm)
register_by_fields(LogDet, QuantumEntropy, QuantumRelativeEntropy)
register_by_fields(Solution, StandardSolution, QPSolution, Errors, History, Triple)
register_by_fields(DahlAndersen, SkajaaYe, DualBarrier, DenseSolver, SparseSolver)
register_by_fields(StandardProblem, Limits)
register(
    "Pattern",
    Pattern,
    lambda it: {"shape": it.shape, "indices": it.indices},
    lambda state: Pattern(**state),
)
register("Status", Status, lambda it: {"name": it.name}, lambda state: Status[state["name"]])


def _of_barrier(cone: BarrierCone) -> State:
    functions = jax.tree.unflatten(*cone._functions)
    return {"point": cone.interior_point, "functions": functions, "parameters": cone._parameters}


def _barrier(state: State) -> BarrierCone:
    leaves, structure = jax.tree.flatten(state["functions"])
    return unchecked(
        BarrierCone,
        interior_point=state["point"],
        _parameters=state["parameters"],
        _functions=(structure, tuple(leaves)),
    )


register("BarrierCone", BarrierCone, _of_barrier, _barrier)


def _parameters(model: Groups, groups: Groups) -> list[PyTree]:
    """What stands in `groups` where `model` has its leaves, which may be None."""
    return jax.tree.structure(model).flatten_up_to(groups)  # type: ignore[attr-defined]


def _groups(model: Groups, parameters: list[PyTree]) -> Groups:
    return jax.tree.unflatten(jax.tree.structure(model), parameters)


def _of_problem(problem: Problem) -> State:
    """The cones are stored as a list, so that how they are laid out is decided on loading."""
    structure = problem._structure
    cones, which = structure.cones.blanks()
    _, blanks = group_cones([cones[k] for k in which.tolist()])
    return {
        "c": problem.c,
        "b": problem.b,
        "offset": problem.offset,
        "A": problem._A,
        "P": problem._P,
        "A_pattern": structure.A,
        "P_pattern": structure.P,
        "negated": structure.negated,
        "cones": cones,
        "which": which.astype(np.min_scalar_type(len(cones))),
        "parameters": _parameters(blanks, problem._groups),
    }


def _problem(state: State) -> Problem:
    grouping, blanks = group_cones([state["cones"][k] for k in state["which"].tolist()])
    return unchecked(
        Problem,
        c=state["c"],
        b=state["b"],
        offset=state["offset"],
        _A=state["A"],
        _P=state["P"],
        _groups=_groups(blanks, state["parameters"]),
        _structure=Structure(state["A_pattern"], state["P_pattern"], grouping, state["negated"]),
    )


register("Problem", Problem, _of_problem, _problem)


def _of_layer(layer: ConicLayer) -> State:
    problem, weights = layer._fixed.value, dict(layer.weights)
    if "cones" in weights:
        weights["cones"] = _parameters(problem._groups, weights["cones"])
    options = list(layer._options)
    return {"problem": problem, "weights": weights, "input": layer._input, "options": options}


def _layer(state: State) -> ConicLayer:
    problem, weights = state["problem"], state["weights"]
    if "cones" in weights:
        weights["cones"] = _groups(problem._groups, weights["cones"])
    return unchecked(
        ConicLayer,
        weights=weights,
        _fixed=_Constant(problem),
        _input=state["input"],
        _options=tuple(state["options"]),
    )


register("ConicLayer", ConicLayer, _of_layer, _layer)
