"""The kernel interface."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..expansions.series.jets import Jet, taylor_jet
from ..expansions.series.precise import Arithmetic, Number, in_arithmetic
from ..runtime.alarms import nan_where, raise_if
from ..runtime.arrays import (
    ArrayLike,
    Scalar,
    as_jax,
    brief,
    detached,
    is_traced,
    namespace,
    on_host,
)
from ..runtime.inputs import Checked, as_array
from ..runtime.pickles import Storable
from ..runtime.settings import with_library_settings


def checked_eps(value: ArrayLike) -> Checked:
    eps = as_array("eps", value)
    if not is_traced(eps) and (eps < 0).any():
        raise ValueError(f"`eps` is negative ({eps.min()}). Pass a value of 0 or more.")
    return eps


def _as_eps(eps: ArrayLike) -> Array:
    checked = as_jax(checked_eps(eps))
    placed = isinstance(eps, Array) and not is_traced(eps) and eps.committed
    return jax.device_put(checked, eps.sharding) if placed else checked  # pyright: ignore


class Kernel(Storable):
    """A radial function φ(εr). `eps` takes gradients.

    It is a scalar, or has one value per stencil, or with the shape (1, dim) one per axis. Where
    there are no stencils to count, as in `interpolate`, (dim,) will do for that.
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
            f"`eps` has shape {eps.shape}, but must be {allowed}. For one value per axis, in fits "
            f"and stencils, give it the shape (1, {dim}). Use jax.vmap to try several values."
        )
    return kernel.with_eps(namespace(eps).broadcast_to(eps, shape))


def as_kernel_by_axis(kernel: Kernel, dim: int) -> tuple[Kernel, Checked]:
    """The kernel with a scalar `eps`, and the `eps` of each axis."""
    kernel, stretch = isotropic(kernel, dim)
    return kernel, kernel.eps * (np.ones(dim) if stretch is None else stretch)


def is_by_axis(kernel: Kernel, dim: int) -> bool:
    """Whether `eps` has the shape (1, dim), which tells it from one for each stencil."""
    return isinstance(kernel, Kernel) and np.shape(kernel.eps) == (1, dim)


def isotropic(kernel: Kernel, dim: int, throw: bool = True) -> tuple[Kernel, Checked]:
    """The kernel with a scalar `eps`, and if each axis has its own, the factors on the axes.

    φ(|ε ∘ x|) is φ(e |a ∘ x|), where e is the largest ε and a = ε / e carries the gradient.
    """
    if not (isinstance(kernel, Kernel) and np.shape(kernel.eps) in ((dim,), (1, dim))):
        return as_kernel(kernel, dim), None
    eps = checked_eps(kernel.eps).reshape(dim)
    xp, known = namespace(eps), detached(eps)
    # Any negative ε makes the scalar negative, which is an error under `jit` too.
    e = xp.where(known.min() < 0, -1, known.max())
    stretch = xp.where(e > 0, eps / xp.where(e > 0, e, 1), 1)
    message = "`eps` is 0 on some axes only, which merges nodes. Pass positive values, or all 0."
    merged = (stretch == 0).any()
    stretch = raise_if(stretch, merged, message) if throw else nan_where(stretch, merged)
    return as_kernel(kernel.with_eps(e), dim), stretch


def for_stencils(kernel: Kernel, dim: int) -> Kernel:
    """The kernel of a fit, with an `eps` that means the same to any number of stencils."""
    scalar, stretch = isotropic(kernel, dim)
    return scalar if stretch is None else kernel.with_eps(on_host(kernel.eps).reshape(1, dim))
