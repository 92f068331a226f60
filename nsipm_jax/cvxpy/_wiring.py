"""Where values lie in CVXPY's conic form, and the way of the user's parameters there."""

import itertools
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions import Dgp2Dcp
from cvxpy.reductions.cvx_attr2constr import lower_value
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from jaxtyping import Shaped

from .._algebra.types import Indices
from .._prepare.stage import indices
from ._lifting import Lifting


class Canonical(NamedTuple):
    program: ParamConeProg
    chain: SolvingChain
    inverse: list[object]


class Input(NamedTuple):
    """How one value fills a range of CVXPY's stacked parameters."""

    argument: int  # its slot among the formulas
    entries: Indices  # into the argument, flattened by rows
    logarithm: bool


class Output(NamedTuple):
    """A variable as weighted entries of x, or of z for a dual variable."""

    vector: str
    entries: Indices
    weights: Shaped[np.ndarray, "..."]
    exponential: bool


def check(problem: cp.Problem, parameters: list[cp.Parameter], outputs: list[Any]) -> None:
    used = itertools.chain(problem.parameters(), *(output.parameters() for output in outputs))
    known, given = ({p.id: p for p in group} for group in (used, parameters))
    for key in given.keys() - known.keys():
        raise ValueError(
            f"parameter {given[key].name()} is not in the problem, or is only within a "
            "perspective, where a layer cannot take it. Write that with an atom of two "
            "arguments, such as quad_over_lin or rel_entr."
        )
    for key in known.keys() - given.keys():
        if known[key].value is None:
            raise ValueError(
                f"parameter {known[key].name()} is missing from parameters, and has no value"
            )
    if len(given) != len(parameters):
        raise ValueError("parameters lists a parameter twice")
    if problem.is_mixed_integer():
        raise ValueError("a layer cannot have integer variables")


def inputs_of(lifting: Lifting, chain: SolvingChain, program: ParamConeProg) -> list[Input]:
    """Follow each parameter through CVXPY's reductions."""
    formulas, parameters = lifting.formulas, {p.id: p for p in lifting.problem.parameters()}
    found = {}
    for key, p in parameters.items():
        slot = formulas.arguments[key] if key in formulas.arguments else formulas.slot(p)
        found[key] = Input(slot, np.arange(p.size).reshape(p.shape), False)
    for reduction in chain.reductions:
        for old, (new,) in reduction.param_id_map.items():
            source, parameters[new] = found[old], parameters[old]
            if isinstance(reduction, Dgp2Dcp):
                found[new] = source._replace(logarithm=True)
            else:
                found[new] = source._replace(entries=lower_value(parameters[old], source.entries))
    order = sorted((p.id for p in program.parameters), key=program.param_id_to_col.get)
    return [found[key]._replace(entries=indices(found[key].entries.ravel("F"))) for key in order]
