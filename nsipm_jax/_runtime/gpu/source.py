"""A part of a program as the source of a kernel.

The code is far longer than a multiprocessor's cache of instructions. So the items of a block go
through each long loop together, and one fetch serves them all.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..engine.handles import Words
from ..engine.instructions import Header, Instruction, header_of, instructions
from ..engine.library import Library
from . import chains
from .calls import Calls, located

_LONG = 60  # instructions in a loop
_MOST_IN_A_PART = 8  # chains, so that each function is quick to compile
_LINE = 16  # doubles
_KERNEL = """\
constexpr int kThreads = {threads};
#include "orthogonal.h"
#include "products.h"
#include "sparse.h"
using namespace engine;
using Common = {common};
{definitions}

extern "C" __global__ void __launch_bounds__(kThreads * {teams}, {resident})
run(const Several<void*, {buffers}> buffers, const unsigned long long items) {{
__shared__ unsigned taken;
const unsigned teams = blockDim.x / kThreads, team = threadIdx.x / kThreads;
const Word* const table = static_cast<Word*>(buffers.at[1]);
Common* const common = static_cast<Common*>(buffers.at[{common_at}]);
double* const memory = static_cast<double*>(buffers.at[{given} + 1]);
double* const own = memory + (blockIdx.x * teams + team) * {memory}ull;
for (;; __syncthreads()) {{
if (!threadIdx.x) taken = atomicAdd(static_cast<unsigned*>(buffers.at[{given}]), teams);
__syncthreads();
if (taken >= items) return;
const unsigned item = taken + team;
const bool runs0 = item < items;
{code}
}}
}}
"""


_PART = """\
CALLED void {name}(Common* common, double* own) {{
common = anew(common), own = anew(own);
{code}
}}"""


class Shape(NamedTuple):
    threads: int  # of a team, which runs an item
    teams: int  # at most, in a block
    resident: int  # blocks on a multiprocessor


class Source(NamedTuple):
    """Its kernel is given a count of items that is zero, the tables, and its arguments. It gives
    that count, the teams' memory and the results. What all items share comes last, among what the
    shared part gives and what the other is given."""

    text: str
    shape: Shape
    tables: Words
    memory: int  # doubles for each team
    arguments: list[int]  # those of the program that it reads


def source_of(
    library: Library,
    words: Words,
    is_shared: bool,
    shape: Shape,
    arguments: Sequence[np.dtype[np.generic]],
    results: Sequence[np.dtype[np.generic]],
) -> Source:
    header = header_of(words)
    bounds = (header.shared, header.own) if is_shared else (header.own, header.end)
    part = list(instructions(words[: header.end].tolist(), *bounds))
    read = sorted({each.operands[1] for each in part if each.name == "argument"})
    given = 2 + len(read) + (not is_shared)
    buffers = given + 2 + len(results) + is_shared
    places = {
        "argument": {k: (2 + place, arguments[k]) for place, k in enumerate(read)},
        "result": {k: (given + 2 + k, dtype) for k, dtype in enumerate(results)},
    }
    calls = Calls(library, words, header, shape.threads, places)
    writer = _Writer(header, calls, chains.Chains(words, header))
    lines = "\n".join(writer.together(part, 0))
    memory = header.memory - header.apart + calls.spare + -calls.spare % _LINE
    text = _KERNEL.format(
        **shape._asdict(),
        memory=memory,
        code=lines,
        buffers=buffers,
        given=given,
        common="double" if is_shared else "const double",
        common_at=(buffers if is_shared else given) - 1,
        definitions="\n".join(calls.definitions + writer.parts),
    )
    return Source(text, shape, calls.tables.words(), memory, read)


class _Writer:
    def __init__(self, header: Header, calls: Calls, own: chains.Chains) -> None:
        self._header, self._calls, self._chains = header, calls, own
        self.parts: list[str] = []

    def together(self, code: Sequence[Instruction], depth: int) -> Iterator[str]:
        """Code that all teams of a block pass through. The flag of its depth says which run it."""
        outer, inner = f"runs{depth}", f"runs{depth + 1}"
        for is_long, some in itertools.groupby(code, _has_a_long_loop):
            if not is_long:
                yield from (f"if ({outer}) {{", *self._alone(list(some)), "}")
                continue
            for whole in some:
                word, test = self._test(whole)
                yield f"{{ bool {inner} = {outer};"
                yield f"{word} (__syncthreads_or({inner} = {inner} && {test})) {{"
                yield from (*self.together(whole.body, depth + 1), "} }")

    def _alone(self, code: Sequence[Instruction]) -> Iterator[str]:
        for are_chains, group in itertools.groupby(code, lambda each: each.name in chains.NAMES):
            if are_chains:
                while some := list(itertools.islice(group, _MOST_IN_A_PART)):
                    yield self._part(some)
                continue
            for instruction in group:
                if instruction.name in ("loop", "branch"):
                    yield "{} ({}) {{".format(*self._test(instruction))
                    yield from (*self._alone(instruction.body), "}")
                else:
                    yield self._calls.statement(instruction)

    def _test(self, whole: Instruction) -> tuple[str, str]:
        word, wanted = ("while", 1) if whole.name == "loop" else ("if", whole.operands[1])
        return word, f"agreed({located(self._header, whole.operands[0])}) == {wanted}"

    def _part(self, code: Sequence[Instruction]) -> str:
        name, lines = f"part{len(self.parts)}", "\n".join(map(self._chains.statement, code))
        self.parts.append(_PART.format(name=name, code=lines))
        return f"{name}(anew(common), anew(own));"


def _length(instruction: Instruction) -> int:
    return 1 + sum(map(_length, instruction.body))


def _has_a_long_loop(instruction: Instruction) -> bool:
    is_one = instruction.name == "loop" and _length(instruction) >= _LONG
    return is_one or any(map(_has_a_long_loop, instruction.body))
