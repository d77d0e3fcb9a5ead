"""The C++ kernel in `src/`, which only speeds up what the JAX code defines."""
