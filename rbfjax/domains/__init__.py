"""Outlines, meshes, node sets and integrals."""
