"""Places for arrays in a thread's memory."""

import bisect
from collections import defaultdict

from .graph import LANES

_LONG = 512  # doubles; a shorter array's place serves only others of its own length


class Pool:
    """A length is one, or a multiple of the lanes."""

    def __init__(self, start: int) -> None:
        self.end = start
        self._short: dict[int, list[int]] = defaultdict(list)
        self._gaps: list[tuple[int, int]] = []  # the start and the end of each, in order

    def take(self, size: int) -> int:
        if size >= _LONG:
            return self._from_a_gap(size)
        if not self._short[size]:
            start, self.end = self.end, self.end + max(size, LANES)
            self._short[size] += range(start, self.end, max(size, 1))
        return self._short[size].pop()

    def _from_a_gap(self, size: int) -> int:
        """The shortest that is long enough."""
        fits = [
            (end - start, k) for k, (start, end) in enumerate(self._gaps) if end - start >= size
        ]
        if not fits:
            is_open = self._gaps and self._gaps[-1][1] == self.end
            start = self._gaps.pop()[0] if is_open else self.end
            self.end = start + size
            return start
        start, end = self._gaps[k := min(fits)[1]]
        self._gaps[k : k + 1] = [(start + size, end)] * (start + size < end)
        return start

    def give_back(self, start: int, size: int) -> None:
        if size < _LONG:
            return self._short[size].append(start)
        end, k = start + size, bisect.bisect(self._gaps, (start, start))
        if k < len(self._gaps) and self._gaps[k][0] == end:
            end = self._gaps.pop(k)[1]
        if k and self._gaps[k - 1][1] == start:
            start = self._gaps.pop(k := k - 1)[0]
        self._gaps.insert(k, (start, end))
