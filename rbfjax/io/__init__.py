"""Mesh files, results, `save` and `load`."""
