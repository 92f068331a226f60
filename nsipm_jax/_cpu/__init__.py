"""What makes a CPU fast. Each piece has a twin in plain JAX, for all other uses."""
