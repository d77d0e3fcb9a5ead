"""Array helpers that know nothing of radial basis functions."""
