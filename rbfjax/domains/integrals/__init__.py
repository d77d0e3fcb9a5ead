"""Integrals over the domain of a node set, and over its curved boundary."""
