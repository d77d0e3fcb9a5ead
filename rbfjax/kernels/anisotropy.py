"""Kernels that differ with direction, as ordinary ones in stretched coordinates.

φ(|E x|) is φ(e |A x|), where e is the largest entry of E, and the stretch A = E / e carries the
gradient. With one ε per axis both are diagonal, and only their diagonals are held.
"""

import numpy as np
from jaxtyping import Float

from ..runtime.alarms import raise_if
from ..runtime.arrays import AnyArray, by_row, detached, dot, namespace, on_host
from ..runtime.inputs import Checked
from .base import Kernel, as_kernel, checked_eps

Stretches = Float[AnyArray, "m dim"] | Float[AnyArray, "m dim dim"]

_MERGES = (
    "`eps` is 0 on some axes only, or a singular matrix, which merges nodes. Pass positive values "
    "or a regular matrix, or all 0."
)


def is_anisotropic(kernel: Kernel) -> bool:
    """For the kernel of some stencils, whose `eps` has one axis at most otherwise."""
    return isinstance(kernel, Kernel) and np.ndim(kernel.eps) > 1


def stretches_of(kernel: Kernel, dim: int, count: int, throw: bool) -> tuple[Checked, Stretches]:
    """e and A for each of `count` stencils, or once for all."""
    shape = np.shape(kernel.eps)
    if shape[0] not in (1, count) or shape[1:] not in ((dim,), (dim, dim)):
        raise ValueError(
            f"`eps` has shape {shape}, but must be ({count}, {dim}) for one value per stencil and "
            f"axis, or ({count}, {dim}, {dim}) for a matrix each. A first axis of 1 serves all."
        )
    eps = checked_eps(kernel.eps, may_be_matrix=len(shape) == 3)
    xp, known, is_matrix = namespace(eps), detached(eps).reshape(len(eps), -1), eps.ndim == 3
    e = abs(known).max(axis=1)
    scale = by_row(e, eps)
    stretch = xp.where(
        scale == 0, np.eye(dim) if is_matrix else 1, eps / xp.where(scale == 0, 1, scale)
    )
    fixed = detached(stretch)
    merged = namespace(fixed).linalg.det(fixed) == 0 if is_matrix else (fixed == 0).any(axis=1)
    # A negative ε on any axis makes e negative, which is an error under `jit` too.
    e = e if is_matrix else xp.where(known.min(axis=1) < 0, -1, e)
    return e, raise_if(stretch, merged, _MERGES, throw=throw)


def stretched_points(x: Float[AnyArray, "... dim"], stretch: AnyArray) -> Checked:
    """A x, for one A."""
    return x * stretch if stretch.ndim == 1 else dot(x[..., None, :], stretch)


def _with_first_axis(kernel: Kernel, dim: int) -> Kernel | None:
    """The kernel of a fit in the form for stencils, or None if it is the same in all directions."""
    shape = np.shape(kernel.eps) if isinstance(kernel, Kernel) else ()
    if shape in ((dim,), (1, dim)):
        return kernel.with_eps(on_host(kernel.eps).reshape(1, dim))
    if shape in ((dim, dim), (1, dim, dim)):
        return kernel.with_eps(on_host(kernel.eps).reshape(1, dim, dim))
    return None


def isotropic(kernel: Kernel, dim: int, throw: bool = True) -> tuple[Kernel, Checked]:
    """The kernel of a fit with the scalar e, and A if there is one."""
    if (once := _with_first_axis(kernel, dim)) is None:
        return as_kernel(kernel, dim), None
    e, stretch = stretches_of(once, dim, 1, throw)
    return as_kernel(kernel.with_eps(e[0]), dim), stretch[0]


def for_stencils(kernel: Kernel, dim: int) -> Kernel:
    """The checked kernel of a fit, with an `eps` that means the same to any number of stencils."""
    scalar, _ = isotropic(kernel, dim)
    return _with_first_axis(kernel, dim) or scalar
