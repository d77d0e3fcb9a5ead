"""Weights and interpolants to any number of correct digits, by a direct solve in ball arithmetic.

Everything here runs on the host, takes no gradient, and needs the `reference` extra. Nodes, points
and `eps` count as the exact numbers that their floats are, and may also be balls of python-flint.
"""

from .solve import Interpolant, differentiation_matrix, interpolate, weights

__all__ = ["Interpolant", "differentiation_matrix", "interpolate", "weights"]
