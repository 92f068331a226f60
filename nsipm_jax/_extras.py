"""Importing what only an extra installs."""

import importlib


def require(module: str, extra: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this part of nsipm_jax needs {module}. Install the extra "
            f"nsipm-jax[{extra}]: in a clone, pip install '.[{extra}]'"
        ) from error
