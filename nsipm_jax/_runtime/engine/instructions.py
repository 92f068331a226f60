"""Reading a verified program, by the lists of its format."""

import functools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .handles import Words
from .sources import SOURCES

_VARIANTS, _SCALAR, _COPY, _FIRST_OPERATION = 17, 16, 1, 2
_BEFORE_BODY = {"if_stale": 0, "loop": 1, "branch": 2}  # operands


class Header(NamedTuple):
    version: int
    memory: int
    lanes: int
    shared: int
    own: int
    end: int
    apart: int


def header_of(words: Words) -> Header:
    return Header(*words[: len(Header._fields)].tolist())


class Instruction(NamedTuple):
    offset: int
    name: str
    operands: Sequence[int]
    body: list["Instruction"]


class Operand(NamedTuple):
    """Of a step in a chain."""

    address: int
    is_register: bool
    is_repeated: bool


class Step(NamedTuple):
    name: str
    result: Operand
    args: list[Operand]


@functools.cache
def listed(macro: str, file: str) -> list[list[str]]:
    """The first two fields of each entry in one of the sources' lists."""
    text = (SOURCES / file).read_text().partition(f"#define {macro}(X)")[2].partition("\n\n")[0]
    return re.findall(r"\bX\((\w+)(?:, (\w+))?", text)


def instructions(words: Sequence[int], first: int, last: int) -> Iterator[Instruction]:
    while first < last:
        name, end = listed("INSTRUCTIONS", "format.h")[words[first]][0], first + words[first + 1]
        body = first + 2 + _BEFORE_BODY[name] if name in _BEFORE_BODY else end
        yield Instruction(
            first, name, words[first + 2 : body], list(instructions(words, body, end))
        )
        first = end


def steps(chain: Instruction, registers: int) -> Iterator[Step]:
    """Those of one number have their registers in memory, below that address."""
    words = iter(chain.operands[1 if chain.name == "chain" else 4 :])
    while kernel := next(words):
        kind, variant = (0, 0) if kernel == _COPY else divmod(kernel - _FIRST_OPERATION, _VARIANTS)
        name, arity = listed("OPERATIONS", "operations.h")[kind]
        found = []
        for k in range(int(arity) + 1):
            word = next(words)
            if variant == _SCALAR or 2 * variant >> k & 1:
                found.append(Operand(word, word < registers, True))
            else:
                found.append(Operand(word >> 1, not word & 1, False))
        yield Step(name, found[0], found[1:])
