"""Keeping the engine's programs between processes. They are data, and carry a checksum."""

import contextlib
import contextvars
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import platformdirs

from . import environment
from .engine.assemble import Program
from .engine.graph import Unsupported
from .fingerprint import Foreign, fingerprint
from .notices import set_up

T = TypeVar("T")
_MEBIBYTES = 256  # of all programs by default; the least recently used go first
_CHECKSUM_BYTES = 32
_is_on = contextvars.ContextVar("is_on", default=True)


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    token = _is_on.set(False)
    try:
        yield
    finally:
        _is_on.reset(token)


def stored(description: object, make: Callable[[], Program], load: Callable[[Program], T]) -> T:
    """Loads what `make` gives, which the `description` must determine. A stored program that is
    refused is made again."""
    limit = environment.integer("NSIPM_CACHE_SIZE", _MEBIBYTES, least=0) * 2**20
    if not (limit and _is_on.get() and (file := _file(description))):
        return load(make())
    with contextlib.suppress(OSError, ValueError, Unsupported):
        content = file.read_bytes()
        if content[:_CHECKSUM_BYTES] == _checksum(file, memoryview(content)[_CHECKSUM_BYTES:]):
            with contextlib.suppress(OSError):
                file.touch()
            loaded = load(np.frombuffer(content, np.uint32, offset=_CHECKSUM_BYTES))
            set_up.info("Read a stored program.")
            return loaded
    loaded = load(program := make())
    if program.nbytes <= limit // 2:
        with contextlib.suppress(OSError):
            _write(file, program)
            _prune(file.parent, limit)
    return loaded


def _file(description: object) -> Path | None:
    try:
        folder = os.environ.get("NSIPM_CACHE_DIR") or platformdirs.user_cache_dir("nsipm-jax")
        return Path(folder, f"{fingerprint(description)[:32]}.program")
    except Foreign as kind:
        set_up.info("This program is not stored, since it depends on a %s of yours.", kind)
    except (KeyError, RuntimeError):  # there is no home folder
        pass
    return None


def _checksum(file: Path, words: memoryview) -> bytes:
    """It covers the name too, so that no program passes for another."""
    digest = hashlib.sha256(file.name.encode())
    digest.update(words)
    return digest.digest()


def _write(file: Path, program: Program) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        with Path(scratch, file.name).open("wb") as opened:
            opened.writelines([_checksum(file, program.data), program.data])
        Path(scratch, file.name).replace(file)


def _prune(folder: Path, limit: int) -> None:
    found, total = [], 0
    for file in folder.glob("*.program"):
        with contextlib.suppress(FileNotFoundError):  # another process has pruned it
            found.append((file.stat(), file))
    for status, file in sorted(found, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > limit:
            file.unlink(missing_ok=True)
