"""Opening the pickles of the three releases that wrote no version.

Those hold each object's attributes, and name its class by the module that it was in. So those
names are kept alive here, and the classes get a `__setstate__`, which no record ever calls.
"""

import copy
import dataclasses
import sys
import uuid
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from .._algebra import factors, matrix
from .._cones import grouping, product
from .._cones.barrier import BarrierCone
from .._cones.base import Cone
from .._cones.exponential import Exponential
from .._layer import ConicLayer
from .._linalg.sparse import SparseSolver
from .._model import problem, solution, status
from .record import State, warn_of_rounding

# Where the first release had its classes.
_MOVED = {
    "_problem": problem,
    "_solution": solution,
    "_progress": solution,
    "_status": status,
    "_matrix": matrix,
    "_factors": factors,
}
sys.modules.update({f"nsipm_jax.{name}": module for name, module in _MOVED.items()})
vars(product)["Grouping"] = grouping.Grouping


def _migrates(cls: type) -> Callable[[Callable[[State], State]], None]:
    """The function maps the attributes that were stored to those of today."""

    def register(attributes_of: Callable[[State], State]) -> None:
        def set_state(self: object, old: State) -> None:
            vars(self).update(attributes_of(old))

        cls.__setstate__ = set_state  # type: ignore[attr-defined]

    return register


@_migrates(problem.Problem)
def _problem(old: State) -> State:
    """The cones are laid out afresh, and a copy takes it through today's form."""
    _warn_if_rounded(old)
    was, axes = old["_structure"], np.ndim(old["offset"]) + 1
    cones = grouping.Grouping(
        kinds=tuple(map(_mended, was.cones.kinds)),
        kind=was.cones.kind,
        group=was.cones.group,
        layout=was.cones.layout,
        rows=was.cones.rows,
        groups=tuple(grouping.GroupKind.of(group, axes) for group in old["_groups"]),
    )
    distinct, which = cones.blanks()
    cones, blanks = grouping.group_cones([distinct[k] for k in which.tolist()])
    structure = problem.Structure(was.A, was.P, cones, was.negated)
    stale = object.__new__(problem.Problem)
    vars(stale).update(old, _structure=structure, _groups=_regrouped(blanks, old["_groups"]))
    return vars(copy.copy(stale))


def _regrouped(today: tuple[Cone, ...], old: tuple[Cone, ...]) -> tuple[Cone, ...]:
    """Only the other cones can have parameters, and they have kept their order."""
    others = (cone for cone in old if grouping.family(cone) == "other")
    return tuple(next(others) if grouping.family(cone) == "other" else cone for cone in today)


@_migrates(solution.Report)
def _solution(old: State) -> State:
    _warn_if_rounded(old)
    return old


@_migrates(BarrierCone)
def _barrier(old: State) -> State:
    return old | {"_functions": _mended(old["_functions"])}


@_migrates(SparseSolver)
def _sparse_solver(old: State) -> State:
    return {"_pattern": None} | old


@_migrates(ConicLayer)
def _conic_layer(old: State) -> State:
    options = dict(old["_options"])
    options.setdefault("nan_if_unsolved", False)
    weights = dict(old["weights"])
    if "cones" in weights:
        weights["cones"] = _regrouped(old["_fixed"].value._groups, weights["cones"])
    return old | {"_options": tuple(options.items()), "weights": weights}


def migrate_layers(cls: type[Any], input: type, output: type) -> None:
    """For `cvxpy.Layer` and its parts, which are given since they need an extra."""
    vars(sys.modules[cls.__module__]).update(_Input=input, _Output=output)

    def set_state(self: Any, old: State) -> None:
        results = [(-1 - k, False) for k in range(len(old["_outputs"]))]
        added = {"_names": "?", "_steps": [], "_results": results, "_token": uuid.uuid4().hex}
        vars(self).update(added | old)
        self._forget()

    cls.__setstate__ = set_state


def _warn_if_rounded(old: State) -> None:
    """JAX has loaded these arrays already, in its present mode, and their type is lost."""
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(old) if isinstance(leaf, Array)}
    if np.dtype(np.float32) in dtypes and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warn_of_rounding("is from an earlier release, and any float64 data that it held is")


def _mended(static: Any) -> Any:
    """Equinox marks an absent value by one object, and takes an unpickled copy for a value."""
    if type(static) is tuple:
        return tuple(map(_mended, static))
    if isinstance(static, PyTreeDef) and (node := static.node_data()):
        kind, data = node
        node = kind, _mended(data) if issubclass(kind, eqx.Module) else data
        children = map(_mended, static.children())
        return PyTreeDef.from_node_data_and_children(jax.tree_util.default_registry, node, children)
    if type(static).__name__ == "_Missing":
        return _absences()[0]
    if type(static).__name__ == "_FlattenedData":  # in an earlier equinox
        fields, absent = _mended(static.static_fields), _absences().wrapper_fields
        return dataclasses.replace(static, static_fields=fields, wrapper_fields=absent)
    return static


def _absences() -> Any:
    """The static data of a module without fields."""
    return jax.tree.structure(Exponential()).node_data()[1]  # type: ignore[attr-defined]
