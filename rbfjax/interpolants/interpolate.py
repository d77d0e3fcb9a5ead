"""The way in for fits: one basis on all the nodes, or a blend of local ones."""

from typing import overload

from ..kernels.base import Kernel
from ..rbfqr.dense import pose
from ..rbfqr.methods import Method
from ..runtime.arrays import ArrayLike
from ..runtime.placement import following_inputs
from .interpolant import Interpolant, fit_globally
from .partition import PatchInterpolant, fit_in_patches


@overload
def interpolate(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    centers: ArrayLike | None = ...,
    gradients: ArrayLike | None = ...,
    patch_size: None = ...,
    method: Method = ...,
    throw: bool = ...,
) -> Interpolant: ...
@overload
def interpolate(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    patch_size: int,
    method: Method = ...,
    throw: bool = ...,
) -> PatchInterpolant: ...
@following_inputs
def interpolate(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    centers: ArrayLike | None = None,
    gradients: ArrayLike | None = None,
    patch_size: int | None = None,
    method: Method = None,
    throw: bool = True,
) -> Interpolant | PatchInterpolant:
    """The interpolant of (n, ...) real or complex values at (n, dim) nodes, in any dimension.

    Args:
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0, or one for each axis.
        degree: the degree of added polynomials. None is the least the kernel needs.
        centers: fewer centres than nodes give the least-squares fit instead.
        gradients: (n, ..., dim) first derivatives at the nodes, which are then matched too.
        patch_size: blends local fits to so many nodes each into one smooth function, in time and
            memory linear in n. The nodes must be concrete, and 1-D to 3-D.
        method: None picks the most accurate of RBF-QR and a direct solve. More than 200 nodes on
            the unit sphere get `rj.SphericalHarmonics()`, whose result lives on the sphere alone.
        throw: False gives NaN values where the fit or an evaluation fails or is badly conditioned,
            in place of an error or a warning. The programs then have no host callback.

    Differentiable in `eps`, the data, the centres and, without patches, the nodes.

    Example:
        s = rj.interpolate(nodes, values, rj.Gaussian(1.0), patch_size=60)
        slopes = s([(0.5, 0.5)], op=rj.Partial(1, 0))
    """
    if patch_size is None:
        problem = pose(nodes, kernel, centers, throw=throw, any_dimension=True)
        return fit_globally(problem, values, gradients, degree, method, throw)
    if centers is not None or gradients is not None:
        raise ValueError("`patch_size` works without `centers` and `gradients`. Leave those out.")
    return fit_in_patches(nodes, values, kernel, patch_size, degree, method, throw)
