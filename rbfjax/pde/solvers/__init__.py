"""Solvers for the equations of any scheme."""
