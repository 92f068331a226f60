"""A traced function whose lengths are symbols, and the program that it gives for one structure."""

import ctypes
import io
import json
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int64, UInt32

from .handles import Words, address, attempt, pointer
from .library import Library


class Names(NamedTuple):
    """What a template's numbers stand for."""

    kinds: list[str]
    symbols: list[str]  # a table's length along an axis is its name, two underscores and the axis
    tables: list[str]  # after the two arrays of literals
    arguments: list[str]
    results: list[str]


class Template:
    """linker/template.h has its format. It is the same on every machine."""

    def __init__(
        self,
        names: Names,
        formulas: Int64[np.ndarray, "lengths 3"],
        code: UInt32[np.ndarray, " words"],
        indices: UInt32[np.ndarray, " indices"],
        reals: Float[np.ndarray, " reals"],
    ) -> None:
        self.names, self._arrays = names, (formulas, code, indices, reals)
        self._read: ctypes.c_void_p | None = None
        self._axes = [_axis(symbol) for symbol in names.symbols]

    def to_bytes(self) -> bytes:
        text = np.frombuffer(json.dumps(self.names).encode(), np.uint8)
        np.savez(file := io.BytesIO(), text, *self._arrays)
        return file.getvalue()

    @staticmethod
    def from_bytes(content: bytes) -> "Template":
        text, *arrays = np.load(io.BytesIO(content)).values()
        return Template(Names(*json.loads(text.tobytes())), *arrays)

    def read_by(self, library: Library) -> "Template":
        """Which refuses one that is unsound."""
        formulas, code, *_ = self._arrays
        kinds, read = "".join(f"{kind} " for kind in self.names.kinds).encode(), ctypes.c_void_p()
        given = pointer(formulas), _size(len(formulas)), pointer(code), _size(code.size)
        attempt(library.linker.nsipm_read_template, kinds, *given, ctypes.byref(read))
        weakref.finalize(self, library.linker.nsipm_drop_template, read)
        self._read = read
        return self

    def linked(
        self,
        library: Library,
        known: Mapping[str, Any],
        arguments: Sequence[str],
        results: Sequence[str],
        batched: Sequence[bool],
        has_many: bool,
        is_for_gpu: bool = False,
    ) -> Words:
        """A length or a table that is not `known`, and an argument that is not given, is zero.

        If any argument is `batched`, all results are. Their first axis may have any length.
        """
        symbols = [_length(known.get(name), axis) for name, axis in self._axes]
        given = *self._arrays[2:], *map(known.get, self.names.tables)
        tables = [None if v is None else _as_table(v) for v in given]
        places = [
            number
            for v in tables
            for number in ((0, 0, 0) if v is None else (address(v), v.itemsize == 8, v.size))
        ]
        parts = symbols, places, _buffers(self.names.arguments, arguments)
        parts += _buffers(self.names.results, results), list(batched)  # type: ignore[assignment]
        numbers = np.array([*map(len, parts), *(n for part in parts for n in part)], np.int64)
        start, size, linker = ctypes.c_void_p(), ctypes.c_ssize_t(), library.linker
        asked = self._read, pointer(numbers), has_many, is_for_gpu
        attempt(linker.nsipm_link_template, *asked, ctypes.byref(start), ctypes.byref(size))
        words = np.asarray(memory := _Memory(start.value or 0, size.value))
        weakref.finalize(memory, linker.nsipm_drop_program, start)
        return words


class _Memory:
    def __init__(self, start: int, size: int) -> None:
        kind = np.dtype(np.uint32).str
        self.__array_interface__ = {"data": (start, False), "shape": (size,), "typestr": kind}


def _size(count: int) -> ctypes.c_ssize_t:
    return ctypes.c_ssize_t(count)


def _axis(symbol: str) -> tuple[str, int | None]:
    name, _, axis = symbol.rpartition("__")
    return (name, int(axis)) if axis.isdigit() else (symbol, None)


def _length(value: Any, axis: int | None) -> int:
    if value is None or axis is None:
        return value or 0
    return value.shape[axis] if axis < value.ndim else 0


def _as_table(value: Any) -> UInt32[np.ndarray, "..."] | Float[np.ndarray, "..."] | None:
    """No table of integers has a negative entry."""
    array = np.asarray(value)
    if not array.size:
        return None
    if array.dtype.kind == "f":
        return np.ascontiguousarray(array, float)
    return np.ascontiguousarray(array, None if array.itemsize == 4 else np.uint32)


def _buffers(wanted: Sequence[str], given: Sequence[str]) -> list[int]:
    places = {name: k for k, name in enumerate(given)}
    return [places.get(name, -1) for name in wanted]
