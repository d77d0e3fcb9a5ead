"""Bare points: neighbours, stencils, and the polynomials that they tell apart."""
