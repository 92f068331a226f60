"""Instructions as calls into native/, with their lengths as the parameters of a template."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ..engine.graph import Unsupported
from ..engine.handles import Words
from ..engine.instructions import Header, Instruction, listed
from ..engine.library import Library
from .ldl import Factor
from .sums import Column, Tables, templated

Argument = tuple[str, str]  # its type, and its value
Buffers = Mapping[int, tuple[int, np.dtype[np.generic]]]  # the place and the type of each
_TYPES = dict(b1="bool", i4="int", i8="long long", u4="Word", f4="float", f8="double")
# The arrays of the instructions whose other operands are all lengths.
_ARRAYS = dict(
    beside=3, strided=2, take=3, sort=2, inner_product=3, cholesky=2, lu=2, triangular_solve=3
)


def located(header: Header, address: int, memory: str = "{}") -> str:
    """An address in the source. The name of the memory that it lies in fills that format."""
    if address < header.apart:
        return f"{memory.format('common')} + {address}"
    return f"{memory.format('own')} + {address - header.apart}"


class Calls:
    """It collects their tables and their functions, and the most `spare` memory that any needs."""

    def __init__(
        self,
        library: Library,
        words: Words,
        header: Header,
        threads: int,
        buffers: Mapping[str, Buffers],
    ) -> None:
        self._library, self._words, self._header, self._buffers = library, words, header, buffers
        self.tables, self.spare = Tables(threads), 0
        self.definitions: list[str] = []
        self._table, self._sums = functools.cache(self._add_table), functools.cache(self._add_sums)
        self._factor = functools.cache(self._add_factor)
        self._function = functools.cache(self._add_function)

    def _array(self, address: int, kind: str = "const double*") -> Argument:
        return kind, located(self._header, address, "anew({})")

    def statement(self, instruction: Instruction) -> str:
        name, tables = instruction.name, ("const Word*", "anew(table)")
        operands = np.array(instruction.operands, np.uint32).view(np.int32).tolist()

        def call(parameters: Sequence[object], arrays: Sequence[int], *others: Argument) -> str:
            first = self._array(arrays[0], "const double*" if name == "result" else "double*")
            kinds, values = zip(first, *map(self._array, arrays[1:]), *others, strict=True)
            return f"{self._function(templated(name, *parameters), kinds)}({', '.join(values)});"

        def spare(size: int) -> Argument:
            self.spare = max(self.spare, size)
            return self._array(self._header.memory, "double*")

        def combiner(number: int) -> str:
            return listed("COMBINERS", "operations.h")[number][0]

        match name, operands:
            case "argument" | "result", (address, index, n):
                place, dtype = self._buffers[name][index]
                kind = f"{_TYPES[dtype.str[1:]]}*"
                own = f"static_cast<{kind}>(buffers.at[{place}]) + item * {n}ull"
                return call([n], [address], (kind, own))
            case "constant", (to, table, n):
                return call([n], [to], self._table(table, 2 * n))
            case "small_constant" | "gather", (*arrays, table, n):
                return call([n], arrays, self._table(table, n))
            case "read_clock", (to, *_):
                return call([], [to])
            case "reduce" | "put", (*arrays, a, b, c, how):
                return call([a, b, c, combiner(how)], arrays)
            case "scatter", (to, old, source, size, *segments, how):
                sums = self._sums(False, *segments)
                return call([size, combiner(how), sums], [to, old, source], tables)
            case "sparse_product", (y, values, x, *segments, is_of_sizes, _):
                return call([is_of_sizes, self._sums(True, *segments)], [y, values, x], tables)
            case "matrix_product", (c, a, b, a_offset, b_offset, *lengths, _, _):
                return call(lengths, [c, a + a_offset, b + b_offset])
            case "eigh" | "hermitian_eigh", (to, source, count, given, _, n, *_):
                return call([count, n], [to, source], spare(count * (1 + 2 * given + 3 * n)))
            case "svd" | "qr", (to, source, count, given, wanted, m, n, *rest):
                room = spare(1 + 3 * given + wanted + 3 * (m + n))
                return call([count, m, n, *rest], [to, source], room)
            case "factor_ldl", (*arrays, table, factors_top):
                L = self._factor(table)
                return call([L.square, L.top, L.size, factors_top, *L.factoring], arrays, tables)
            case "solve_ldl", (*arrays, table):
                L = self._factor(table)
                return call([L.square, L.top, *L.solving], arrays, tables, spare(L.top))
            case _ if name in _ARRAYS:
                return call(operands[_ARRAYS[name] :], operands[: _ARRAYS[name]])
        raise Unsupported(f"the GPU's kernel lacks `{name}`")

    def _add_function(self, instance: str, kinds: Sequence[str]) -> str:
        """One copy of its code serves all instructions with the same lengths."""
        name, numbers = f"call{len(self.definitions)}", range(len(kinds))
        given = ", ".join(f"{kinds[k]} a{k}" for k in numbers)
        passed = ", ".join(f"anew(a{k})" for k in numbers)
        self.definitions.append(f"CALLED void {name}({given}) {{ {instance}({passed}); }}")
        return name

    def _add_table(self, offset: int, n: int) -> Argument:
        return "const Word*", f"anew(table) + {self.tables.add(self._words[offset : offset + n])}"

    def _add_factor(self, offset: int) -> Factor:
        return Factor(self._library, self._words[offset:], self.tables)

    def _add_sums(
        self, has_values: bool, pieces: int, bounds: int, groups: int, targets: int, sources: int
    ) -> str:
        """From the CPU's `Segments`, whose terms follow each other in the order of their sums."""
        words = self._words
        table = words[groups : groups + 4 * words[bounds + pieces]].astype(int)
        lengths, counts = table[::4], table[1::4]
        owners = np.repeat(np.arange(counts.sum()), np.repeat(lengths, counts))
        terms: list[Column] = [np.arange(owners.size)] * has_values
        terms.append(words[sources : sources + owners.size])
        return self.tables.levels([words[targets : targets + counts.sum()]], owners, terms)
