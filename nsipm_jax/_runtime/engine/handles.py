"""What the engine keeps for as long as Python needs it."""

import ctypes
import hashlib
import struct
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import UInt32

from .graph import Unsupported
from .library import Library

Words = UInt32[np.ndarray, " words"]
# XLA's numbers for the types that the engine reads and writes.
TYPES = {
    np.dtype(name): code for name, code in dict(bool=1, i4=4, i8=5, u4=8, f4=11, f8=12).items()
}
_MOST_BYTES_IN_XLA = 2**20  # it makes several copies of them
_word_at, _HEAD = ctypes.c_size_t.from_address, object.__basicsize__


def address(array: np.ndarray) -> int:
    """The first field in NumPy's C interface. `array.ctypes.data` takes five times as long."""
    return _word_at(id(array) + _HEAD).value


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(address(array))


def attempt(function: Any, *args: object) -> None:
    function.restype = ctypes.c_char_p
    if (reason := function(*args)) == b"":
        raise MemoryError("the solve does not fit in memory")
    if reason:
        raise Unsupported(f"the engine refuses the program, as {reason.decode()}")


class Handle:
    """A verified program. XLA is given its key, and its words too if they are few."""

    def __init__(self, library: Library, words: Words, writes_machine_code: bool = True) -> None:
        digest = hashlib.sha256(bytes([writes_machine_code]))
        digest.update(words.data)
        own = np.frombuffer(digest.digest(), np.uint32, 2)
        key, size = ctypes.c_uint64(int(own.view(np.uint64)[0])), ctypes.c_size_t(words.size)
        attempt(library.native.nsipm_load, key, pointer(words), size, writes_machine_code)
        weakref.finalize(self, library.native.nsipm_unload, key)
        self.words = np.append(own, words) if words.nbytes <= _MOST_BYTES_IN_XLA else own
        self._key, self._call = key, library.native.nsipm_call

    def run(self, args: Sequence[np.ndarray], results: Sequence[np.ndarray], items: int) -> None:
        """Without XLA, on contiguous arrays."""
        buffers = [n for v in (*args, *results) for n in (address(v), TYPES[v.dtype], v.size)]
        counts = map(ctypes.c_int64, (len(args), len(results), items))
        attempt(self._call, self._key, struct.pack(f"{len(buffers)}q", *buffers), *counts)


class PlanHandle:
    """The plan of a sparse factorisation, which the programs that use it will share."""

    def __init__(self, library: Library, table: Words) -> None:
        hold, sizes = ctypes.c_void_p(), np.zeros(2, np.int64)
        given = pointer(table), ctypes.c_size_t(table.size)
        attempt(library.native.nsipm_plan, *given, ctypes.byref(hold), pointer(sizes))
        weakref.finalize(self, library.native.nsipm_drop_plan, hold)
        self.before_top, self.size = sizes.tolist()
