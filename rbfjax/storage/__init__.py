"""Storing results, and opening those of earlier releases."""
