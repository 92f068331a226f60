"""Choosing between a frame and a program of a structure's own.

A structure like none before gets its own. The next one like it gets a frame, with room for more.
"""

import collections
import math
import threading
from collections.abc import Iterator, Sequence
from typing import cast

import jax
import numpy as np

from .._model.problem import Problem, Structure
from .._program.compiled import STRUCTURES_KEPT, is_prepared, prepared
from .._runtime import environment
from .._runtime.notices import set_up
from .frame import Places, frame_of, outline_of, places_in, widened
from .outline import Nodes, Outline, kind_of
from .padding import Padding

_ROOMS = 1.5, 1.2, 1.05  # times the lengths that change; the first that is affordable is taken
_MOST_DENSE = 5000  # cells of an A whose frame is dense, and so takes any pattern
_MOST_STRETCH, _SLACK = (
    4,
    8,
)  # a frame may have that many times a problem's columns or blocks, and more
_STREAM, _CLOSE = 3, 1.4  # so many structures, within that factor in every size, are a stream
# These are in entries of A and P, to which the time of a solve is roughly in proportion.
_TRACE = 1_000_000  # takes as long as a solve with so many
_PADDING = 10_000  # likewise, at most: what else a frame costs each solve
_MOST_WASTE = _TRACE // 3

_lock = threading.RLock()
# Of the structures last solved in a frame: their padding, and what that has cost.
_padded = collections.OrderedDict[Structure, tuple[Padding, int]]()


def padding_for(problem: Problem, solves: int = 1) -> Padding | None:
    """None for a program of its own, which it also gets once padding has cost as much as a trace.

    Under `jit` the choice would be for ever, and so it is that too.
    """
    structure = problem._structure
    if is_prepared(structure) or structure.outline or not _may_pad(problem):
        return None
    if _is_under_jit():
        set_up.info("This structure is not padded, since it is solved under jit.")
        return None
    with _lock:
        padding: Padding | None
        padding, cost = _padded.pop(structure) if structure in _padded else (None, 0)
        if padding is None or not is_prepared(padding.frame._structure):
            padding = _new_padding(problem)
        if padding is None:
            set_up.info("This structure is not padded, since no earlier one is near enough to it.")
            return None
        cost += solves * (_size(padding.frame._structure) - _size(structure) + _PADDING)
        if cost > _TRACE:
            set_up.info("This structure recurs, so it leaves its frame.")
            return None
        _padded[structure] = padding, cost
        if len(_padded) > STRUCTURES_KEPT:
            _padded.popitem(last=False)
    return padding


def _new_padding(problem: Problem) -> Padding | None:
    kind = kind_of(problem)[0]
    if not (others := [other for other in prepared() if kind_of(other)[0] == kind]):
        return None
    nodes = Nodes(problem)
    found = _fitted(nodes, others) or _framed([nodes], problem, others)
    return Padding(*found) if found else None


def batches_of(problems: Sequence[Problem]) -> Iterator[tuple[list[int], Padding | None]]:
    """The numbers of the problems in each batch. Without padding, they have one structure."""
    numbers = collections.defaultdict[Structure, list[int]](list)
    for k, problem in enumerate(problems):
        numbers[problem._structure].append(k)
    if len(numbers) == 1:
        yield list(range(len(problems))), None
        return
    others, families = prepared(), list[list[Nodes]]()
    found = collections.defaultdict[Structure, list[tuple[int, Places]]](list)
    frames: dict[Structure, Problem] = {}

    def add(frame: Problem, places: Sequence[Places], family: Sequence[Nodes]) -> None:
        frames[frame._structure] = frame
        for nodes, own in zip(family, places, strict=True):
            found[frame._structure] += [(k, own) for k in numbers.pop(nodes.structure)]

    firsts = [problems[own[0]] for own in numbers.values()]
    for nodes in sorted(map(Nodes, filter(_may_pad, firsts)), key=lambda n: -n.totals.sum()):
        if fitted := _fitted(nodes, others):
            add(*fitted, [nodes])
            continue
        family = next((f for f in families if _outline([f[0], nodes])), None)
        families.append([nodes]) if family is None else family.append(nodes)
    for family in families:
        if framed := _framed(family, problems[numbers[family[0].structure][0]], others):
            add(*framed, family)
    for structure, members in found.items():
        chosen, places = zip(*members, strict=True)
        yield list(chosen), Padding(frames[structure], places, is_batch=True)
    for chosen_alone in numbers.values():
        yield chosen_alone, None


def _may_pad(problem: Problem) -> bool:
    is_on = environment.integer("NSIPM_PADDING", 1, least=0) > 0
    return is_on and _size(problem._structure) <= _TRACE


def _is_under_jit() -> bool:
    return isinstance(jax.device_put(np.False_), jax.core.Tracer)


def _size(structure: Structure) -> int:
    return structure.A.size + (structure.P.size if structure.P else 0)


def _waste(outline: Outline, nodes: Nodes) -> int:
    return outline.size() - _size(nodes.structure)


def _suits(outline: Outline, nodes: Nodes) -> bool:
    """Whether it is near enough in size."""
    return (
        outline.kind == nodes.kind
        and bool(np.all(outline.totals() <= _MOST_STRETCH * nodes.totals + _SLACK))
        and _waste(outline, nodes) <= _MOST_WASTE
    )


def _is_close(a: Nodes, b: Nodes) -> bool:
    sizes = np.array([[*nodes.totals, _size(nodes.structure)] for nodes in (a, b)])
    return bool(np.all(sizes.max(0) <= _CLOSE * sizes.min(0)))


def _fitted(nodes: Nodes, others: Sequence[Problem]) -> tuple[Problem, list[Places]] | None:
    """The smallest frame among them that holds it."""
    frames = (other for other in others if other._structure.outline)
    for frame in sorted(frames, key=lambda frame: _size(frame._structure)):
        if _suits(outline_of(frame), nodes) and (places := places_in(frame, nodes)):
            return frame, [places]
    return None


def _outline(
    family: Sequence[Nodes], old: Outline | None = None, is_stream: bool = True
) -> Outline | None:
    """Of a frame that suits them all, and holds all that the `old` one does.

    Structures may be alike by chance, so only a stream of them is worth a wasteful frame.
    """
    shapes = (nodes.structure.A for nodes in family)
    is_small = any(A.is_dense or math.prod(A.shape) <= _MOST_DENSE for A in shapes)
    is_dense = is_small if old is None else old.tiles is None
    is_stream &= is_small or not is_dense  # or else a dense frame could grow without end
    outlines = [outline for nodes in family if (outline := nodes.outline(is_dense))]
    forms = {(each.kind, each.strips) for each in (*outlines, old) if each}
    if len(outlines) < len(family) or len(forms) > 1:
        return None
    for room in _ROOMS:
        outline = widened(outlines, old, room)
        if all(_suits(outline, nodes) for nodes in family):
            is_cheap = all(_waste(outline, n) <= 2 * _size(n.structure) + _PADDING for n in family)
            return outline if is_stream or is_cheap else None
    return None


def _framed(
    family: list[Nodes], like: Problem, others: Sequence[Problem]
) -> tuple[Problem, list[Places]] | None:
    """A new frame for them, and for one of the others if that is like them."""
    first, earlier = family[0], map(Nodes, filter(_may_pad, reversed(others)))
    alike = [n for n in earlier if n.kind == first.kind and n.structure != first.structure]
    is_stream = len(family) + sum(_is_close(first, nodes) for nodes in alike) >= _STREAM

    def candidates() -> Iterator[Outline | None]:
        for other in sorted(alike, key=lambda nodes: not nodes.structure.outline):
            old = cast(Outline | None, other.structure.outline)
            yield _outline(family if old else [*family, other], old, is_stream)
        if len(family) > 1:
            yield _outline(family, None, is_stream)

    if (outline := next(filter(None, candidates()), None)) is None:
        return None
    frame = frame_of(outline, like)
    set_up.info("No frame has room for this structure, so a new one is made.")
    places = [own for nodes in family if (own := places_in(frame, nodes))]
    return (frame, places) if len(places) == len(family) else None
