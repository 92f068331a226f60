"""Refusing a problem that would not fit, before any of it is stored."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

BYTES_PER_ENTRY = 64  # of a sparse factor, with its tables
_MOST = 16.0 * 2**30


def _physical() -> float:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its length
        return float(status[1]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _MOST
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _of_control_groups(root: Path) -> Iterator[float]:
    """The limits of this process's group and of those above it, in both versions of cgroups."""
    groups = [""]
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        groups += [line.split(":", 2)[-1].strip("/") for line in lines]
    for folder in {above for group in groups for above in (Path(group), *Path(group).parents)}:
        for file in folder / "memory.max", "memory" / folder / "memory.limit_in_bytes":
            with contextlib.suppress(OSError, ValueError):
                yield float((root / "sys/fs/cgroup" / file).read_text())


def _default_limit(root: Path = Path("/")) -> float:
    """16 GiB, or what the machine or its container has if that is less."""
    return min(_MOST, _physical(), *_of_control_groups(root))


DEFAULT_MEMORY_LIMIT = _default_limit()


def require(needed: float | int, limit: float | int, what: str = "the factorisation") -> None:
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.3g} GiB, more than its limit of "
            f"{limit / 2**30:.3g} GiB. "
            "Raise the linear solver's memory_limit, or --memory-limit in the command."
        )
