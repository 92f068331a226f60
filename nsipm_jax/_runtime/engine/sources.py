"""Which sources a build of a library is from. hatch_build.py runs this file too."""

import hashlib
from pathlib import Path

SOURCES = Path(__file__).with_name("native")


def digest(library: str) -> str:
    found = SOURCES.rglob("*") if library == "linker" else SOURCES.iterdir()
    files = sorted((p for p in found if p.suffix in (".h", ".cc")), key=Path.as_posix)
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
