"""Infinitely smooth kernels."""

import jax.numpy as jnp
from jaxtyping import Array

from .base import Kernel


class Gaussian(Kernel):
    """exp(-(εr)²), with ε ≥ 0 in the inverse of the nodes' units. ε = 0 is the flat limit."""

    def profile(self, q: Array) -> Array:
        return jnp.exp(-q)
