"""Well-conditioned bases for the span of a kernel's translates, and the choice among them."""
