"""Matrix-valued kernels, whose fits are vector fields with no divergence or with no curl."""

from typing import ClassVar, Literal, Self

from jaxtyping import Array

from ..runtime.arrays import ArrayLike
from ..runtime.pickles import Storable
from .base import Kernel

Constraint = Literal["divergence-free", "curl-free"]


class FieldKernel(Storable):
    """Second derivatives of a scalar `kernel` (Narcowich and Ward 1994)."""

    kernel: Kernel
    constraint: ClassVar[Constraint]

    def __init__(self, kernel: Kernel):
        if not isinstance(kernel, Kernel):
            raise TypeError(f"`kernel` is {kernel!r}. Pass a kernel such as rj.Gaussian(eps).")
        if kernel.smoothness < 2:
            raise ValueError(
                f"`kernel` is {kernel!r}, but a {self.constraint} field needs two derivatives at "
                "its centre. Choose a smoother one, such as rj.Polyharmonic(5)."
            )
        self.kernel = kernel

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.kernel!r})"

    @property
    def eps(self) -> Array:
        return self.kernel.eps

    def with_eps(self, eps: ArrayLike) -> Self:
        return type(self)(self.kernel.with_eps(eps))


class DivergenceFree(FieldKernel):
    """(∇∇ᵀ − Δ) φ: the kernel of `rj.interpolate` for an incompressible field in 2-D or 3-D.

    Example:
        flow = nodes[::10, ::-1] * [1, -1]
        s = rj.interpolate(nodes[::10], flow, rj.DivergenceFree(rj.Gaussian(1.0)))
    """

    constraint: ClassVar[Constraint] = "divergence-free"


class CurlFree(FieldKernel):
    """−∇∇ᵀ φ: the kernel of `rj.interpolate` for a field that is a gradient, in 2-D or 3-D.

    Example:
        s = rj.interpolate(nodes[::10], 2 * nodes[::10], rj.CurlFree(rj.Gaussian(1.0)))
    """

    constraint: ClassVar[Constraint] = "curl-free"
