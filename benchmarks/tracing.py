"""Counting traces, and forcing them."""

import contextlib
import logging
from unittest import mock

import jax

from nsipm_jax._program import compiled
from nsipm_jax._runtime import store, templates


class Traces(logging.Handler):
    def __init__(self):
        super().__init__()
        self.count, log = 0, logging.getLogger("nsipm_jax.set_up")
        log.setLevel(logging.INFO)
        log.addHandler(self)

    def emit(self, record):
        self.count += record.getMessage().startswith("Tracing")


def forget_programs():
    compiled._program.cache_clear()
    jax.clear_caches()


@contextlib.contextmanager
def afresh(stores=False):
    """No template from before serves within this, and none from within it afterwards."""
    with (
        mock.patch.object(templates, "_shipped_file", lambda function: None),
        mock.patch.object(templates, "_kept", {}),
        contextlib.nullcontext() if stores else store.switched_off(),
    ):
        forget_programs()
        try:
            yield
        finally:
            forget_programs()
