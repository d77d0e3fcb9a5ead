"""Mesh files in, and results out."""

from .read import read_nodes
from .write import write_fields

__all__ = ["read_nodes", "write_fields"]
