"""Runs a traced function on a device. It knows jaxprs, not cones."""
