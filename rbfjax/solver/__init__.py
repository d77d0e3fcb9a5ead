"""The solver: which bases to try, on one set of nodes or on a batch of stencils."""
