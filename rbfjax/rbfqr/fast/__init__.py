"""Shortcuts for a batch of stencils. Without them the weights are the same, and come later."""
