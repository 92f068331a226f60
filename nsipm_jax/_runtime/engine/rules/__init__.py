"""What each of JAX's primitives means on the engine. Importing a module registers its rules."""

from . import arithmetic, control, indexing, linear_algebra, reductions, shapes

__all__ = ["arithmetic", "control", "indexing", "linear_algebra", "reductions", "shapes"]
