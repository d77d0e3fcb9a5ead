"""The kernel interface."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.arrays import Input, Scalar, is_traced
from ..numerics.inputs import as_array


class Kernel(eqx.Module):
    """A radial function φ(εr). `eps` is a scalar, or one value per stencil, and takes gradients."""

    eps: Float[Array, "..."]

    def __init__(self, eps: Input):
        self.eps = jnp.asarray(checked_eps(eps))

    @abc.abstractmethod
    def profile(self, q: Array) -> Array:
        """φ as a function of q = (εr)²."""

    @property
    def least_degree(self) -> int:
        """The degree of the added polynomials that make the kernel solvable; -1 for none."""
        return -1

    def with_eps(self, eps: Input) -> Self:
        return eqx.tree_at(lambda kernel: kernel.eps, self, eps)

    def __call__(self, r: Input) -> Array:
        """φ(εr)."""
        return self.profile((self.eps * jnp.asarray(r)) ** 2)

    def at_squared_distance(self, r2: Array, radius: Scalar) -> Array:
        """φ at the distance radius · √r2, up to a constant factor."""
        return self.profile((self.eps * radius) ** 2 * r2)


def checked_eps(value: Input) -> Array | np.ndarray:
    eps = as_array("eps", value)
    if not is_traced(eps) and (eps < 0).any():
        raise ValueError(f"`eps` is negative ({eps.min()}). Pass a value of 0 or more.")
    return eps


def as_kernel(kernel: Input, stencils: int | None = None) -> Kernel:
    """The kernel with a scalar `eps`, or with one value for each of `stencils`."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"`kernel` is {kernel!r}. Pass a kernel such as rj.Gaussian(eps).")
    eps = checked_eps(kernel.eps)
    shape = () if stencils is None else (stencils,)
    if eps.shape not in ((), shape):
        allowed = "a scalar here" if stencils is None else f"a scalar or of shape {shape}"
        raise ValueError(
            f"`eps` has shape {eps.shape}, but must be {allowed}. "
            "Use jax.vmap to try several values."
        )
    return kernel.with_eps((jnp if is_traced(eps) else np).broadcast_to(eps, shape))
