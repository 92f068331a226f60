"""Writing a file whole or not at all."""

import gzip
import os
import secrets
from pathlib import Path


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file in one step. A name that ends in .gz is compressed."""
    data = text.encode()
    if Path(path).suffix.lower() == ".gz":
        data = gzip.compress(data, compresslevel=6, mtime=0)
    path = Path(path)
    if path.exists() and not path.is_file():
        path.write_bytes(data)  # a pipe or a device, which cannot be replaced
        return
    target = path.resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with open(scratch, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        scratch.unlink(missing_ok=True)
