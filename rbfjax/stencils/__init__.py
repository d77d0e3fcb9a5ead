"""Weights, differentiation matrices and sparse operators."""
