"""The kernel interface."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..expansions.series.jets import Jet, taylor_jet
from ..expansions.series.precise import Arithmetic, Number, in_arithmetic
from ..runtime.arrays import (
    ArrayLike,
    Scalar,
    as_jax,
    brief,
    is_traced,
    namespace,
)
from ..runtime.inputs import Checked, as_array
from ..runtime.pickles import Storable
from ..runtime.settings import with_library_settings

# What an error says of a negative ε, to which an optimiser's step soon leads.
NEGATIVE_REMEDY = (
    "Pass a value of 0 or more. To keep it so during training, optimise its logarithm, and pass "
    "jnp.exp(log_eps)."
)


def checked_eps(value: ArrayLike, *, may_be_matrix: bool = False) -> Checked:
    """Only the entries of a square matrix may be negative."""
    eps = as_array("eps", value)
    signed = may_be_matrix and eps.ndim > 1 and eps.shape[-1] == eps.shape[-2]
    if not (signed or is_traced(eps)) and (eps < 0).any():
        raise ValueError(f"`eps` is negative ({eps.min()}). {NEGATIVE_REMEDY}")
    return eps


def _as_eps(eps: ArrayLike) -> Array:
    checked = as_jax(checked_eps(eps, may_be_matrix=True))
    placed = isinstance(eps, Array) and not is_traced(eps) and eps.committed
    return jax.device_put(checked, eps.sharding) if placed else checked  # pyright: ignore


class Kernel(Storable):
    """A radial function φ(εr). `eps` takes gradients.

    For m stencils it is a scalar, or has one value per stencil (m,), one per axis too (m, dim), or
    is a matrix E for each (m, dim, dim), which gives φ(|E x|). A first axis of 1 serves all the
    stencils. Where there are none to count, as in `weights` and `interpolate`, it may be left out.
    """

    eps: Float[Array, "..."] = eqx.field(converter=_as_eps)

    # Whether `profile` and `scaled` keep NumPy arrays in NumPy, so that a fit need not compile.
    runs_in_numpy: ClassVar[bool] = False

    @abc.abstractmethod
    def profile(self, q: Array) -> Array:
        """φ as a function of q = (εr)²."""

    def precise_profile(self, context: Any) -> Callable[[Number], Number]:
        """`profile` on the numbers of an mpmath context."""
        arithmetic = Arithmetic(context.mpf, lambda name, x: getattr(context, name)(x), context.re)
        return in_arithmetic(self.profile, arithmetic)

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

    @with_library_settings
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
        return taylor_jet(lambda r2: self.scaled(r2, radius), r2, length)


def as_kernel(kernel: Kernel, dim: int, stencils: int | None = None) -> Kernel:
    """The kernel with a scalar `eps`, or with one value for each of `stencils`."""
    if not isinstance(kernel, Kernel):
        scope = ", which only rj.interpolate takes" * hasattr(kernel, "constraint")
        raise TypeError(f"`kernel` is {kernel!r}{scope}. Pass a kernel such as rj.Gaussian(eps).")
    if dim > kernel.highest_dimension:
        raise ValueError(
            f"`kernel` is valid up to {kernel.highest_dimension} dimensions, but the nodes have "
            f"{dim}. Choose another kernel, or for rj.Bessel a larger `d`."
        )
    eps = checked_eps(kernel.eps, may_be_matrix=True)
    shape = () if stencils is None else (stencils,)
    if eps.shape not in ((), shape):
        allowed = "a scalar here" if stencils is None else f"a scalar or of shape {shape}"
        raise ValueError(
            f"`eps` has shape {eps.shape}, but must be {allowed}. For one value per axis, in fits "
            f"and stencils, give it the shape (1, {dim}), and for a matrix (1, {dim}, {dim}). Use "
            "jax.vmap to try several values."
        )
    return kernel.with_eps(namespace(eps).broadcast_to(eps, shape))
