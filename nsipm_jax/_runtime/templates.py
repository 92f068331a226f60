"""Finding a function's template: in memory, among those of the install, on disk, or by a trace."""

import contextlib
import functools
import gc
import json
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from . import store
from .engine.compile import compile_jaxpr
from .engine.library import Library
from .engine.template import Template
from .fingerprint import SOURCES, Foreign, fingerprint
from .function import Function, on_one_device
from .kernel import is_for_the_engine
from .notices import set_up
from .traces import forget_library_traces

FOLDER = Path(__file__).with_name("shipped")
_INDEX = "index.json"
_MOST_KEPT = 256
_kept: dict[Hashable, Template] = {}  # the least recently used first
_finding = threading.RLock()  # so that threads share a trace


def template_for(library: Library, function: Function) -> tuple[Template, dict[str, Any]]:
    """Also what it is to be linked with."""
    source = function.source

    def stored(description: object, general: Function) -> Template:
        def load(content: bytes) -> Template:
            return Template.from_bytes(content).read_by(library)

        return store.stored(description, lambda: traced(general).to_bytes(), load)

    if source.traits.settings is not None:
        types = tuple(source.inputs.items())
        return stored((source.traits.settings, types, source.x64, function.steps), function), {}
    facts, known = source.description
    key = tuple(facts.items()), function.steps
    with _finding:
        if (template := _kept.pop(key, None)) is None:
            file = _shipped_file(function)
            template = _shipped(library, file) if file else stored(key, function.general())
        _kept[key] = template
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return template, known


def traced(function: Function) -> Template:
    set_up.info("Tracing the %s function.", function)
    with on_one_device(True), is_for_the_engine(True), _no_collection():
        template = compile_jaxpr(function.traced(True), function.input_names, function.output_names)
    forget_library_traces()
    return template


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many objects and frees few, so looking for cycles only adds to the set-up."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _needs(function: Function) -> set[str]:
    """A template serves every function whose needs are among its own."""
    steps = " ".join(method for method, *_ in function.steps)
    names = {f"[{steps}] {name}" for name in (*function.input_names, *function.output_names)}
    return names | set(map(_need, function.source.description.facts.items()))


@functools.lru_cache(4096)
def _need(fact: tuple[str, Hashable]) -> str:
    return fingerprint(fact)[:16]


def _shipped_file(function: Function) -> Path | None:
    with contextlib.suppress(Foreign):
        needs = _needs(function)
        return next((file for file, own in _index(FOLDER).items() if needs <= own), None)
    return None


@functools.cache
def _index(folder: Path) -> dict[Path, set[str]]:
    """Empty if they were traced from other sources, as after an edit."""
    with contextlib.suppress(OSError):
        index = json.loads((folder / _INDEX).read_text())
        if index["sources"] == SOURCES:
            return {folder / name: set(needs) for name, needs in index["needs"].items()}
    return {}


@functools.cache
def _shipped(library: Library, file: Path) -> Template:
    return Template.from_bytes(file.read_bytes()).read_by(library)


def ship(function: Function, file: Path) -> list[str]:
    """Writes its template, and returns what that serves."""
    file.write_bytes(traced(function.general()).to_bytes())
    return sorted(_needs(function))


def write_index(needs: dict[str, list[str]]) -> None:
    (FOLDER / _INDEX).write_text(json.dumps({"sources": SOURCES, "needs": needs}))


def are_shipped() -> bool:
    return bool(_index.__wrapped__(FOLDER))
