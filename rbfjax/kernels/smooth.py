"""Infinitely smooth kernels."""

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.arrays import Input
from .base import Kernel


class Gaussian(Kernel):
    """exp(-(εr)²), with ε ≥ 0 in the inverse of the nodes' units. ε = 0 is the flat limit."""

    def __init__(self, eps: Input):
        super().__init__(eps)

    def profile(self, q: Array) -> Array:
        return jnp.exp(-q)
