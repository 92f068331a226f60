"""From a graph to a template, with only the steps that its effects need."""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .graph import Node, Region
from .lengths import OPERATIONS, Formula, formula_of
from .template import Names, Template

_FORMS = {name: k for k, name in enumerate(["constant", "symbol", *OPERATIONS])}
_LITERALS = 2  # tables, of indices and of reals


def _numbering(first: int = 0) -> dict[Any, int]:
    return collections.defaultdict(itertools.count(first).__next__)


def _needed(regions: Sequence[Region]) -> tuple[set[Node], dict[Node, list[int]]]:
    """Also which of its slots each loop, and each choice of branches, needs."""
    needed: set[Node] = set()
    slots: dict[Node, list[int]] = collections.defaultdict(list)
    pending = [effect for region in regions for effect in region.effects]
    while pending:
        if (node := pending.pop()) in needed:
            continue
        needed.add(node)
        pending += node.args
        if node.op in ("loop", "branches"):
            pending += (effect for body in node.params.bodies for effect in body.effects)
            pending += node.params.slots[:1]
        elif node.op in ("slot", "outcome"):
            whole, k = node.params
            own, given, bodies, _ = whole.params
            slots[whole] += [k] * (k not in slots[whole])
            pending += (*own[k : k + 1], *given[k : k + 1], *(body.values[k] for body in bodies))
            pending.append(whole)
    return needed, {whole: sorted(some) for whole, some in slots.items()}


class _Writer:
    def __init__(self) -> None:
        self.kinds, self.symbols, self.regions = _numbering(), _numbering(), _numbering()
        self.names = {"table": _numbering(_LITERALS), "argument": _numbering()}
        self.names["result"] = _numbering()
        self.formulas, self.steps = _numbering(), _numbering()
        self.lengths: dict[int, int] = {}
        self.code: list[int] = []
        self.literals: tuple[list[np.ndarray], ...] = [np.zeros(0, np.uint32)], [np.zeros(0)]

    def formula(self, formula: Formula) -> int:
        if isinstance(formula, tuple):
            return self.formulas[_FORMS[formula[0]], *map(self.formula, formula[1:])]
        if isinstance(formula, str):
            return self.formulas[_FORMS["symbol"], self.symbols[formula], 0]
        return self.formulas[_FORMS["constant"], formula, 0]

    def length(self, length: int) -> int:
        if isinstance(length, int | np.integer):
            return self.formula(int(length))
        if (found := self.lengths.get(length)) is None:
            found = self.lengths[length] = self.formula(formula_of(length))
        return found

    def step(
        self,
        key: Hashable,
        op: str,
        region: Region,
        size: int,
        args: Sequence[Node | Region],
        params: Sequence[int],
    ) -> None:
        self.code += self.kinds[op], self.regions[region], self.length(size), len(args), len(params)
        self.code += *map(self.steps.__getitem__, args), *map(self.length, params)
        _ = self.steps[key]

    def body(self, region: Region, slots: Sequence[int] = ()) -> None:
        args = *region.effects, *(region.values[k] for k in slots)
        self.step(region, "body", region, 1, args, [len(region.effects)])

    def literal(self, array: np.ndarray) -> tuple[int, int]:
        """Its table and its offset."""
        are_indices = array.dtype.kind in "biu" and np.all((array >= 0) & (array < 2**32))
        arrays = self.literals[not are_indices]
        arrays.append(array)
        return int(not are_indices), sum(map(len, arrays[:-1]))

    def node(self, node: Node, slots: dict[Node, list[int]]) -> None:
        op, args, params = node.op, [*node.args], node.params
        if op in self.names:
            params = [self.names[op][params]]
        elif op == "literal":
            params = self.literal(params)
        elif op in ("slot", "outcome"):
            params = [slots[params[0]].index(params[1])]
        elif op in ("loop", "branches"):
            live = slots.get(node, [])
            for body in params.bodies:
                self.body(body, live)
            if op == "loop":
                args = [nodes[k] for nodes in (params.slots, params.given) for k in live]
            args, params = [*args, *params.bodies], [params.is_brief]
        self.step(node, op, node.region, node.size, args, params)


def written(shared: Region, own: Region) -> Template:
    writer, (needed, slots) = _Writer(), _needed([shared, own])
    for node in sorted(needed, key=lambda node: node.number):
        writer.node(node, slots)
    writer.body(shared)
    writer.body(own)
    names = Names(*map(list, (writer.kinds, writer.symbols, *writer.names.values())))
    indices, reals = (
        np.concatenate(arrays, dtype=arrays[0].dtype, casting="unsafe")
        for arrays in writer.literals
    )
    formulas = np.array(list(writer.formulas), np.int64)
    return Template(names, formulas, np.array(writer.code, np.uint32), indices, reals)
