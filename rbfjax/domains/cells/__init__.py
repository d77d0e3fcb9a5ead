"""Simplices, and the cells that fill a node set."""
