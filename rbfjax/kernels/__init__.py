"""Radial functions."""
