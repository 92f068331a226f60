"""Optional C++ kernels for CPUs, each the twin of a function in JAX."""
