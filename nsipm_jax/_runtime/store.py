"""Keeping the engine's programs between runs. They are data, and carry a checksum."""

import contextlib
import contextvars
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import platformdirs

from .engine.assemble import Program

_MOST_BYTES = 2**28  # of all programs; the least recently used go first
_CHECKSUM_BYTES = 32
_file = contextvars.ContextVar[Path | None]("file", default=None)


@contextlib.contextmanager
def keeping(description: bytes) -> Iterator[None]:
    """Stores the one program that is lowered within, which `description` must determine."""
    digest = hashlib.sha256(description + jax.__version__.encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.*")):
        if source.suffix in (".py", ".h", ".cc"):
            digest.update(source.read_bytes())
    folder = _folder()
    token = _file.set(folder and folder / f"{digest.hexdigest()[:32]}.program")
    try:
        yield
    finally:
        _file.reset(token)


def _folder() -> Path | None:
    try:
        return Path(os.environ.get("NSIPM_CACHE_DIR") or platformdirs.user_cache_dir("nsipm-jax"))
    except (KeyError, RuntimeError):  # there is no home folder
        return None


def stored(make: Callable[[], Program]) -> Program:
    if (file := _file.get()) is None:
        return make()
    with contextlib.suppress(OSError):
        content = file.read_bytes()
        if content[:_CHECKSUM_BYTES] == _checksum(file, memoryview(content)[_CHECKSUM_BYTES:]):
            with contextlib.suppress(OSError):
                file.touch()
            return np.frombuffer(content, np.uint32, offset=_CHECKSUM_BYTES)
    program = make()
    if program.nbytes <= _MOST_BYTES // 2:
        with contextlib.suppress(OSError):
            _write(file, program)
    return program


def _checksum(file: Path, words: memoryview) -> bytes:
    """It covers the name too, so that no program passes for another."""
    digest = hashlib.sha256(file.name.encode())
    digest.update(words)
    return digest.digest()


def _write(file: Path, program: Program) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        Path(scratch, file.name).write_bytes(_checksum(file, program.data) + program.tobytes())
        Path(scratch, file.name).replace(file)
    total = 0
    for old in sorted(file.parent.glob("*.program"), key=lambda path: -path.stat().st_mtime):
        total += old.stat().st_size
        if total > _MOST_BYTES:
            old.unlink()
