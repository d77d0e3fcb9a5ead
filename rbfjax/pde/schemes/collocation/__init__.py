"""Collocation: the equation holds at the nodes, in the derivatives of their stencils."""
