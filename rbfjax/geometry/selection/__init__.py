"""Choosing the nodes of stencils that suit a domain."""
