"""A jaxpr as a template."""

from collections.abc import Sequence

from jax.extend.core import ClosedJaxpr

from . import rules
from .graph import Graph
from .lengths import size_of
from .template import Template
from .translate import check_type, translate
from .views import View
from .writer import written

ANNOUNCES = "announces"  # the number that says whether a program begins with a line of the log


def compile_jaxpr(jaxpr: ClosedJaxpr, arguments: Sequence[str], results: Sequence[str]) -> Template:
    graph = Graph()
    announces = View(graph, graph.node("table", (), 1, ANNOUNCES), ())
    rules.control.log(graph, "Running on the CPU engine.", announces)
    with graph.region() as own:
        args = []
        for aval, name in zip(jaxpr.in_avals, arguments, strict=True):
            check_type(aval.dtype)
            node = graph.new("argument", (), size_of(aval.shape), name)
            args.append(View(graph, node, aval.shape))
        for result, name in zip(translate(graph, jaxpr, args), results, strict=True):
            graph.effect("result", [result.flat()], name)
    return written(graph.regions[0], own)
