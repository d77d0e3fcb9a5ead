"""Choosing the shape parameter."""
