"""Chains of elementwise operations, and copies, as code with their addresses in it."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ..engine.handles import Words
from ..engine.instructions import Header, Instruction, Operand, steps
from .calls import located
from .sums import templated

NAMES = "chain", "strips", "copies", "commit"
_MOST_AT_ONCE = 8  # loads and operations of a short chain, which a thread does for several entries


class Chains:
    def __init__(self, words: Words, header: Header) -> None:
        self._located = functools.partial(located, header)
        # The first instruction loads the scalars, which follow the registers.
        self._registers, table, count = words[header.shared + 2 : header.shared + 5].tolist()
        bits = words[table : table + 2 * count].copy().view(np.uint64).tolist()
        self._scalars = dict(enumerate(bits, self._registers))

    def statement(self, instruction: Instruction) -> str:
        if instruction.name in ("copies", "commit"):
            return " ".join([*self._copies(instruction.operands[1:]), "wait();"])
        return self._chain(instruction)

    def _chain(self, chain: Instruction) -> str:
        """A thread loads all that it needs, and computes in its registers."""
        names: dict[Operand, str] = {}
        loads: list[str] = []
        work: list[str] = []

        def entry(operand: Operand) -> str:
            return f"({self._located(operand.address)})[{0 if operand.is_repeated else 'i'}]"

        def value(operand: Operand) -> str:
            if operand.is_repeated and operand.address in self._scalars:
                return f"from_bits({self._scalars[operand.address]:#x})"
            if operand not in names:
                names[operand] = f"x.at[{len(loads)}]"
                loads.append(entry(operand))
            return names[operand]

        for k, (name, result, args) in enumerate(steps(chain, self._registers)):
            stored = "" if result.is_register else f"{entry(result)} = "
            work.append(
                f"const double v{k} = {stored}Operation_{name}::of({', '.join(map(value, args))});"
            )
            names[result] = f"v{k}"
        at_once = min(max(_MOST_AT_ONCE // (len(loads) + len(work)), 1), 4)
        kind = templated("Several", "double", max(len(loads), 1))
        get = f"[=](int i) {{ return {kind}{{{{{', '.join(loads)}}}}}; }}"
        put = f"[=](int i, const {kind}& x) {{ {' '.join(work)} }}"
        return f"{templated('each', chain.operands[0], at_once)}({get}, {put}), wait();"

    def _copies(self, operands: Sequence[int]) -> Iterator[str]:
        """One waits only if it meets an earlier one."""
        earlier: list[tuple[int, int, int]] = []
        for to, source, n in zip(*[iter(operands)] * 3, strict=True):
            pairs = ((a, b, m) for t, s, m in earlier for a, b in ((to, t), (to, s), (source, t)))
            if any(a < b + m and b < a + n for a, b, m in pairs):
                earlier.clear()
                yield "wait();"
            earlier.append((to, source, n))
            yield f"copy<{n}>({self._located(to)}, {self._located(source)});"
