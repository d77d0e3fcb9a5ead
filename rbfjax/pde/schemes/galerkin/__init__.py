"""Galerkin's method on stencils. docs/method.md has the mathematics."""
