"""From nodes to weights and fits: the paths, their linear systems, and one driver."""
