"""Tables of sums of any lengths, laid out for the threads of a team as `Sums` reads them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Integer, UInt32

Column = Integer[np.ndarray, " _"]
_WARP, _ALIGNMENT = 32, 4  # the second in words
_TYPES = {np.uint16: "unsigned short", np.uint32: "Word"}


class Tables:
    """All that a kernel looks up, as one array."""

    def __init__(self, threads: int) -> None:
        self._threads, self._size = threads, 0
        self._pieces: list[UInt32[np.ndarray, " _"]] = [np.zeros(0, np.uint32)]

    def words(self) -> UInt32[np.ndarray, " words"]:
        return np.concatenate(self._pieces)

    def add(self, table: Integer[np.ndarray, "..."]) -> int:
        """Gives its offset."""
        start, padding = self._size, bytes(-table.nbytes % (4 * _ALIGNMENT))
        self._pieces.append(np.frombuffer(table.tobytes() + padding, np.uint32))
        self._size += self._pieces[-1].size
        return start

    def levels(
        self,
        heads: Sequence[Column],
        owners: Column,
        terms: Sequence[Column],
        levels: Column | int = 0,
    ) -> str:
        """The type that runs them, level after level.

        Args:
            heads: The target of each sum, and what else is needed to finish it.
            owners: The sum that each term belongs to.
            terms: The indices of each term's factors.
        """
        lengths = np.bincount(owners, minlength=len(heads[0]))
        starts, level_of = np.cumsum(lengths) - lengths, np.broadcast_to(levels, lengths.shape)
        head_rows = _rows(heads[0], lengths, *heads[1:])
        term_rows = _rows(*terms)[np.argsort(owners, kind="stable")]
        largest = max(head_rows.max(initial=0), term_rows.max(initial=0))
        index = np.uint16 if largest < 2**16 else np.uint32

        def sums(some: Column, group: int) -> str:
            rounds = -(-lengths[some[0]] // group)
            places = np.arange(rounds * group).reshape(rounds, 1, group)
            # What lies past the end of a sum is read, but not added.
            chosen = np.minimum(starts[some, None] + places, len(term_rows) - 1)
            tables = head_rows[some].astype(index), term_rows[chosen].astype(index)
            sizes = head_rows.shape[1], term_rows.shape[1], len(some), group, rounds
            return templated("Sums", _TYPES[index], *sizes, *map(self.add, tables))

        def level(left: Column) -> str:
            left, found = left[np.argsort(-lengths[left], kind="stable")], []
            while left.size:
                longest = int(lengths[left[0]])
                alike = np.count_nonzero(2 * lengths[left] > longest) or left.size
                wanted = max(min(self._threads // alike, _WARP, (longest + 1) // 2), 1)
                group = 1 << int(wanted).bit_length() - 1
                # Shorter sums fill the threads that the last of those leave idle.
                count = alike + -alike % (self._threads // group)
                found.append(sums(left[:count], group))
                left = left[count:]
            return templated("Level", *found)

        members = (np.flatnonzero(level_of == k) for k in np.unique(level_of))
        return templated("Levels", *map(level, members))


def templated(name: str, *parameters: object) -> str:
    return f"{name}<{', '.join(map(str, parameters))}>"


def _rows(*columns: Column) -> Integer[np.ndarray, "rows width"]:
    """Of a width that one load can fetch."""
    return np.stack(columns + columns[:1] * (len(columns) == 3), axis=1)
