"""The kernel interface."""

import abc
import dataclasses
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.experimental.jet import jet
from jaxtyping import Array, Float

from ..arrays import ArrayLike, Input, Scalar, as_jax, brief, is_traced, namespace
from ..checks.inputs import Checked, as_array
from ..series.jets import Jet
from ..storage.pickles import Storable


def checked_eps(value: Input) -> Checked:
    eps = as_array("eps", value)
    if not is_traced(eps) and (eps < 0).any():
        raise ValueError(f"`eps` is negative ({eps.min()}). Pass a value of 0 or more.")
    return eps


def _as_eps(eps: ArrayLike) -> Array:
    checked = as_jax(checked_eps(eps))
    placed = isinstance(eps, Array) and not is_traced(eps) and eps.committed
    return jax.device_put(checked, eps.sharding) if placed else checked  # pyright: ignore


class Kernel(Storable):
    """A radial function φ(εr). `eps` is a scalar, or one value per stencil, and takes gradients."""

    eps: Float[Array, "..."] = eqx.field(converter=_as_eps)

    @abc.abstractmethod
    def profile(self, q: Array) -> Array:
        """φ as a function of q = (εr)²."""

    @property
    def least_degree(self) -> int:
        """The degree of the added polynomials that make the kernel solvable; -1 for none."""
        return -1

    @property
    def smoothness(self) -> float:
        """The highest order of derivative that φ(|x|) has at x = 0."""
        return math.inf

    @property
    def highest_dimension(self) -> float:
        """The highest dimension in which the kernel matrix is sure to be regular."""
        return math.inf

    def __repr__(self) -> str:
        fields = [field.name for field in dataclasses.fields(self)]
        shown = [f"{name}={brief(getattr(self, name))}" for name in fields]
        return f"{type(self).__name__}({', '.join(shown)})"

    def with_eps(self, eps: ArrayLike) -> Self:
        return eqx.tree_at(lambda kernel: kernel.eps, self, eps)

    def __call__(self, r: ArrayLike) -> Array:
        """φ(εr)."""
        return self.profile((self.eps * jnp.asarray(r)) ** 2)

    def scaled(self, r2: Array, radius: Scalar) -> Array:
        """φ at the distance radius · √r2, times `normalisation(radius)`."""
        return self.profile((self.eps * radius) ** 2 * r2)

    def normalisation(self, radius: Scalar) -> Scalar | float:
        """The factor in `scaled`. Its sign makes the kernel conditionally positive definite."""
        return 1.0

    def scaled_jet(self, r2: Array, radius: Scalar, length: int) -> Jet:
        """The Taylor coefficients of `scaled` in r2."""
        series = [jnp.ones_like(r2)] + [jnp.zeros_like(r2)] * (length - 2)
        value, derivatives = jet(lambda r2: self.scaled(r2, radius), (r2,), (series,))
        return jnp.stack([value, *derivatives], axis=-1) / scipy.special.factorial(
            np.arange(length)
        )


def as_kernel(kernel: Input, dim: int, stencils: int | None = None) -> Kernel:
    """The kernel with a scalar `eps`, or with one value for each of `stencils`."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"`kernel` is {kernel!r}. Pass a kernel such as rj.Gaussian(eps).")
    if dim > kernel.highest_dimension:
        raise ValueError(
            f"`kernel` is valid up to {kernel.highest_dimension} dimensions, but the nodes have "
            f"{dim}. Choose another kernel, or for rj.Bessel a larger `d`."
        )
    eps = checked_eps(kernel.eps)
    shape = () if stencils is None else (stencils,)
    if eps.shape not in ((), shape):
        allowed = "a scalar here" if stencils is None else f"a scalar or of shape {shape}"
        raise ValueError(
            f"`eps` has shape {eps.shape}, but must be {allowed}. "
            "Use jax.vmap to try several values."
        )
    return kernel.with_eps(namespace(eps).broadcast_to(eps, shape))
