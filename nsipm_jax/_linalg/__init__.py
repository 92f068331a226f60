"""The Newton system and its lineax solvers. It knows blocks, not cones."""
