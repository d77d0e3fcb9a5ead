"""The way in for fits: one basis on all the nodes, or a blend of local ones."""

from typing import Literal, overload

import numpy as np

from ..kernels.base import Kernel
from ..kernels.fields import FieldKernel
from ..rbfqr.dense import pose
from ..rbfqr.methods import Method
from ..runtime.arrays import ArrayLike
from ..runtime.inputs import as_nodes
from ..runtime.placement import following_inputs
from ..runtime.times import time_unit
from .interpolant import Interpolant, fit_globally
from .partition import PatchInterpolant, fit_in_patches
from .smoothing import as_smoothing, is_auto

Smoothing = ArrayLike | Literal["auto"] | None


@overload
def interpolate(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel | FieldKernel,
    *,
    degree: int | None = ...,
    smoothing: Smoothing = ...,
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
    kernel: Kernel | FieldKernel,
    *,
    degree: int | None = ...,
    smoothing: Smoothing = ...,
    patch_size: int,
    method: Method = ...,
    throw: bool = ...,
) -> PatchInterpolant: ...
@following_inputs
def interpolate(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel | FieldKernel,
    *,
    degree: int | None = None,
    smoothing: Smoothing = None,
    centers: ArrayLike | None = None,
    gradients: ArrayLike | None = None,
    patch_size: int | None = None,
    method: Method = None,
    throw: bool = True,
) -> Interpolant | PatchInterpolant:
    """The interpolant of (n, ...) real or complex values at (n, dim) nodes, in any dimension.

    Args:
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0, or one for each axis.
            `rj.DivergenceFree(kernel)` and `rj.CurlFree(kernel)` fit (n, dim) vectors.
        degree: the degree of added polynomials. None is the least the kernel needs.
        smoothing: for noisy values, a number λ ≥ 0 or one for each node, which is added to the
            kernel matrix's diagonal as in SciPy. "auto" chooses it by cross-validation, and
            `s.smoothing` has the result. Nodes may then repeat.
        centers: fewer centres than nodes give the least-squares fit instead.
        gradients: (n, ..., dim) first derivatives at the nodes, which are then matched too.
        patch_size: blends local fits to so many nodes each into one smooth function, in time and
            memory linear in n. The nodes must be concrete, and 1-D to 3-D.
        method: None picks the most accurate of RBF-QR and a direct solve. More than 200 nodes on
            the unit sphere get `rj.SphericalHarmonics()`, whose result lives on the sphere alone.
        throw: False gives NaN values where the fit or an evaluation fails or is badly conditioned,
            in place of an error or a warning. The programs then have no host callback, and
            amplified noise goes unreported.

    Differentiable in `eps`, `smoothing`, the data, the centres and, without patches, the nodes.

    Example:
        s = rj.interpolate(nodes, values, rj.Gaussian(1.0), patch_size=60)
        slopes = s([(0.5, 0.5)], op=rj.Partial(1, 0))
    """
    count, dim = as_nodes("nodes", nodes, any_dimension=True).shape
    ridge, auto, constraint = as_smoothing(smoothing, count, throw), is_auto(smoothing), None
    if isinstance(kernel, FieldKernel):
        kernel, constraint = kernel.kernel, kernel.constraint
        if dim not in (2, 3) or np.ndim(kernel.eps):
            raise ValueError(
                f"`kernel` is {constraint}, which needs 2-D or 3-D `nodes` and a scalar `eps`. "
                f"These are {dim}-D, with `eps` of shape {np.shape(kernel.eps)}."
            )
    alone = {"`patch_size`": patch_size, "`smoothing`": ridge, "A field's `kernel`": constraint}
    for name, given in alone.items():
        if given is not None and (centers is not None or gradients is not None):
            raise ValueError(f"{name} works without `centers` and `gradients`. Leave those out.")
    if patch_size is not None:
        options = degree, method, throw, ridge, constraint
        return fit_in_patches(nodes, values, kernel, patch_size, *options, choose_smoothing=auto)
    problem = pose(
        nodes,
        kernel,
        centers,
        throw=throw,
        any_dimension=True,
        smoothing=ridge,
        constraint=constraint,
    )
    return fit_globally(
        problem,
        values,
        gradients,
        degree,
        method,
        throw,
        choose_smoothing=auto,
        time_unit=time_unit(nodes),
    )
