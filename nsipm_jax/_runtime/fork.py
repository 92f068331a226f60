"""A forked process has none of JAX's threads, and would wait for them for ever."""

import os
import threading

import jax

_has_run, _is_orphaned = threading.Event(), threading.Event()
_in_child = jax.make_user_context(default_value=False)


def require_threads() -> None:
    """Whatever may lead to a solve asks first."""
    if _is_orphaned.is_set():
        raise RuntimeError(
            "this process was forked after a solve, and would hang without JAX's threads. "
            'Start it with multiprocessing.get_context("spawn").'
        )
    if not _has_run.is_set():  # which takes no lock
        _has_run.set()


def _in_the_child() -> None:
    if _has_run.is_set():
        _is_orphaned.set()
        # So a compiled function is traced again, and asks. Dropping it would call into CUDA, which
        # aborts a forked process.
        _in_child(True).__enter__()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_the_child)
