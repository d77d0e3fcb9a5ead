"""Well-conditioned bases for the span of the translates, and collocation in them."""
