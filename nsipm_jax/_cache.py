"""Where machine code is kept between runs, and which processors it suits."""

import contextlib
import os
from pathlib import Path

import numpy as np
import platformdirs


def cache_folder() -> Path | None:
    """None if the folder cannot be written."""
    folder = Path(os.environ.get("NSIPM_CACHE_DIR") or platformdirs.user_cache_dir("nsipm-jax"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.absolute() if folder.is_dir() and os.access(folder, os.W_OK) else None


def instruction_sets() -> list[str]:
    sets = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return [*sets.get("baseline", []), *sets.get("found", [])]
