"""Interpolants and least-squares fits."""
