"""Discrete geometry, computed on the host."""
