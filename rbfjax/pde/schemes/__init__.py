"""Ways to turn a problem into sparse equations."""
