"""JAX keeps a trace of each of its own functions for every shape, for ever.

That is about 2 MB for each of our traces. `jax.clear_caches` would drop the user's programs with
them, and no public function drops these alone.
"""

import contextlib

_LIBRARIES = "jax", "equinox", "lineax", __name__.partition(".")[0]


def forget_library_traces() -> None:
    """Nothing that is compiled is lost."""
    with contextlib.suppress(ImportError, AttributeError, TypeError):  # as JAX may move them
        from jax._src.interpreters.partial_eval import trace_to_jaxpr

        for function in {key[0]() for key in trace_to_jaxpr.cache_keys()}:
            module = getattr(getattr(function, "func", function), "__module__", None) or ""
            is_global = "<locals>" not in getattr(function, "__qualname__", "")
            if is_global and module.partition(".")[0] in _LIBRARIES:
                trace_to_jaxpr.evict_weakref(function)
