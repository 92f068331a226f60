"""The CPU engine: a jaxpr becomes a graph, then a program for a native array interpreter."""
