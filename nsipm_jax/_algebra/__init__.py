"""Factored blocks, matrices and short vectors."""
