"""Derivatives along a smooth surface, from stencils in its tangent planes.

Round a node the surface is a height h(ξ) over a plane. With the metric g = I + ∇h ∇hᵀ,

    ∇_S u = (g⁻¹ ∇u, ∇h · g⁻¹ ∇u),    Δ_S u = g⁻¹ : (∇∇u − ∇∇h (∇h · g⁻¹ ∇u)).

The derivatives of h come from the same weights as those of u. So the plane need not be quite the
tangent one, and rough normals, such as those of an STL file, cost no accuracy.
"""

import numpy as np
from jaxtyping import Array, Float

from ..geometry.neighbors import Stencils
from ..geometry.subspace import frames_of
from ..operators.base import Operator
from ..operators.cartesian import Identity, Partial
from ..operators.surface import LaplaceBeltrami, SurfaceGradient
from ..runtime.alarms import warned
from ..runtime.arrays import AnyArray, detached, namespace, on_host
from ..runtime.programs import numpy_or_jit
from .anisotropic import apart

# The Σ |w| of a gradient, times the stencil's radius, is 10 to 40 on evenly spread nodes.
_UNSTABLE = 500
IN_PLANE = Partial(1, 0), Partial(0, 1), Partial(2, 0), Partial(1, 1), Partial(0, 2), Identity()


def coefficients_of(ops: tuple[Operator, ...]) -> Float[AnyArray, "ops 5"]:
    """The factors on the gradient's components, the Laplace–Beltrami operator and the value."""

    def place(derivative: Operator) -> int:
        if isinstance(derivative, SurfaceGradient):
            return derivative.axis
        if isinstance(derivative, LaplaceBeltrami) and derivative.power == 1:
            return 3
        if isinstance(derivative, Identity):
            return 4
        raise ValueError(
            f"`op` holds {derivative!r}, but the nodes lie on a surface. Use rj.SurfaceGradient, "
            "rj.LaplaceBeltrami() and rj.Identity, and for a power apply a matrix repeatedly."
        )

    rows = [sum(c * np.eye(5)[place(d)] for c, d in op.terms()) for op in ops]
    return namespace(rows).stack(rows)


@numpy_or_jit
def _in_frames(
    nodes: AnyArray, points: AnyArray, indices: AnyArray, normals: AnyArray
) -> tuple[AnyArray, AnyArray]:
    xp = namespace(nodes, points, indices, normals)
    frames = frames_of(normals)
    return xp.matmul(xp.take(nodes, indices, axis=0) - points[:, None], frames), frames


def in_planes(stencils: Stencils) -> tuple[Stencils, tuple[AnyArray, AnyArray]]:
    """2-D stencils with nodes of their own, and the heights and frames for `along_surface`."""
    stencils = on_host(stencils)
    local, frames = _in_frames(stencils.nodes, stencils.points, stencils.indices, stencils.normals)
    return apart(stencils, local[..., :2]), (local[..., 2], frames)


@numpy_or_jit
def along_surface(
    weights: Float[AnyArray, "m 6 1 size"],
    heights: AnyArray,
    frames: AnyArray,
    coefficients: AnyArray,
) -> Float[Array, "m ops 1 size"]:
    """From the weights of `IN_PLANE`."""
    xp = namespace(weights, heights, frames, coefficients)
    first, second = weights[:, :2, 0], weights[:, np.array([[2, 3], [3, 4]]), 0]
    slope = xp.einsum("mis,ms->mi", first, heights)
    inverse = (
        np.eye(2) - slope[:, :, None] * slope[:, None] / (1 + (slope**2).sum(axis=1))[:, None, None]
    )
    tangential = xp.matmul(inverse, first)
    normal = xp.matmul(slope[:, None], tangential)
    planar = xp.einsum("mij,mijs->ms", inverse, second)
    gradient = xp.matmul(frames, xp.concatenate([tangential, normal], axis=1))
    laplacian = planar[:, None] - (planar * heights).sum(axis=1)[:, None, None] * normal
    value = weights[:, 5]
    return xp.matmul(coefficients, xp.concatenate([gradient, laplacian, value], axis=1))[:, :, None]


@numpy_or_jit
def _amplification(weights: AnyArray, nodes: AnyArray) -> AnyArray:
    radii = abs(nodes).reshape(len(weights), -1).max(axis=1)
    return abs(weights[:, :2, 0]).sum(axis=2).max(axis=1) * radii


def checked_amplification(
    weights: Float[AnyArray, "m 6 1 size"], flat: Stencils, throw: bool
) -> AnyArray:
    """Weights can be right and useless: those of a flat kernel on nodes that are nearly in rows."""
    return warned(
        weights,
        _amplification(*detached((weights, flat.nodes))),
        _UNSTABLE,
        lambda factor: (
            f"Some stencils on the surface amplify errors {factor:.0f} times, as where its nodes "
            "lie in rows that are far apart. Sample it more evenly, or use rj.Polyharmonic(5) with "
            "degree=4."
        ),
        throw,
    )
