"""The interpolant s_i on each site's stencil, as a polynomial over the site's cells.

Each stencil is factorised once, and sampled at the same few points of an ellipsoid round those
cells. The polynomial through the samples has a degree more than a flat kernel's interpolant, so it
is that interpolant at ε = 0, and otherwise much nearer to it than the data's function is.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ....domains.cells.simplex import cross, determinant, edges
from ....expansions.monomials import taylor_exponents
from ....geometry.neighbors import stencils_of
from ....geometry.unisolvence import generic_degree, vandermonde
from ....kernels.smooth import Gaussian
from ....operators.cartesian import Identity
from ....runtime.arrays import EPSILON, AnyArray, cache_for, namespace
from ....runtime.programs import numpy_or_jit
from ....runtime.resources import one_blas_thread
from ...terms.problem import LocalBasis
from .layout import SiteLayout
from .supports import Rung


def monomials(y: Float[AnyArray, "... points dim"], factor: Any, count: int) -> AnyArray:
    """The first `count` monomials times a factor, of shape (..., count, points)."""
    dim, xp = y.shape[-1], namespace(y, factor)
    axes, found = [y[..., k] + 0 for k in range(dim)], {(0,) * dim: factor + 0 * y[..., 0]}
    for exponents in taylor_exponents(dim, generic_degree(dim, count))[1:]:
        axis = int(exponents.argmax())
        found[tuple(exponents)] = (
            found[tuple(exponents - np.eye(dim, dtype=int)[axis])] * axes[axis]
        )
    return xp.stack(list(found.values()), axis=-2)


@cache
def _samples(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the unit ball that suit interpolation, and the map from values to coefficients."""
    random = np.random.default_rng(0)
    directions = random.normal(size=(4000, dim))
    points = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    points *= np.sin(np.pi / 2 * random.random((len(points), 1)))
    with one_blas_thread():  # Waking the others takes ten times as long as the work.
        orthonormal = np.linalg.qr(values := vandermonde(points[None], degree)[0])[0]
        pivots: Any = scipy.linalg.qr(orthonormal.T, mode="r", pivoting=True)[1]
    return points[pivots[: values.shape[1]]], np.linalg.inv(values[pivots[: values.shape[1]]])


def _ellipsoids(layout: SiteLayout) -> tuple[np.ndarray, np.ndarray]:
    """Their centres from the sites, and their axes as rows."""
    x, ring = layout.stars.x, layout.stars.ring
    starts, counts = ring.indptr[:-1], np.diff(ring.indptr)
    offsets = x[ring.indices] - np.repeat(x, counts, axis=0)
    centers = np.add.reduceat(offsets, starts) / counts[:, None]
    offsets -= np.repeat(centers, counts, axis=0)
    squares, axes = np.linalg.eigh(np.add.reduceat(offsets[..., None] * offsets[:, None], starts))
    widths = np.sqrt(np.maximum(squares, 1e-14 * squares[:, -1:]))
    y = np.einsum("nd,nde->ne", offsets, np.repeat(axes / widths[:, None], counts, axis=0))
    radii = np.maximum.reduceat(np.linalg.norm(y, axis=1), starts)
    return centers, (radii[:, None] * widths)[..., None] * axes.mT


def _inverse(matrices: Any) -> AnyArray:
    dim, xp = matrices.shape[-1], namespace(matrices)
    columns = [(-1) ** k * cross(matrices[:, np.delete(np.arange(dim), k)]) for k in range(dim)]
    return xp.stack(columns, axis=-1) / determinant(matrices)[:, None, None]


class Interpolants(NamedTuple):
    """s_i(x) = monomials((x − x_i − centers[i]) @ frames[i]) @ coefficients[i] @ u[stencil i]."""

    centers: Float[AnyArray, "sites dim"]
    frames: Float[AnyArray, "sites dim dim"]
    coefficients: Float[AnyArray, "sites terms size"]

    def gradients(self) -> Float[AnyArray, "sites dim size"]:
        """The weights of ∇s_i at its own site."""
        xp, (_, terms, _), dim = namespace(self), self.coefficients.shape, self.centers.shape[1]
        exponents = taylor_exponents(dim, generic_degree(dim, terms))
        values = monomials(xp.matmul(-self.centers[:, None], self.frames), 1.0, terms)[..., 0]
        lowered = exponents[None, :, None] - np.eye(dim)[:, None, None] == exponents
        slopes = xp.einsum("etk,sk->set", lowered.all(axis=3) * exponents.T[..., None], values)
        return xp.matmul(xp.matmul(self.frames, slopes), self.coefficients)


@numpy_or_jit
def _completed(values: Any, to_coefficients: Any, offsets: Any, centers: Any, frames: Any) -> Any:
    """The polynomials through the samples, made exact for linear functions and at their own site.

    So any kernel at any ε conserves what the equation does, and lets a solid move rigidly.
    """
    xp, (_, size, dim) = namespace(values, offsets, centers, frames), offsets.shape
    found, first = xp.matmul(to_coefficients, values), np.eye(size)[0]
    y, terms = xp.matmul(offsets - centers[:, None], frames), len(to_coefficients)
    # The first dim + 1 nodes of a stencil span a cell that is not flat.
    slopes = xp.matmul(_inverse(edges(y[:, : dim + 1])), np.eye(size)[1 : dim + 1] - first)
    linear = xp.concatenate([first - xp.matmul(y[:, :1], slopes), slopes], axis=1)
    at_nodes = monomials(y, 1.0, dim + 1).mT
    order = np.r_[0, 1 + taylor_exponents(dim, 1)[1:].argmax(axis=1)]
    missed = np.eye(terms, dim + 1) - xp.matmul(found, at_nodes)
    found = found + xp.matmul(missed, linear[:, order])
    at_site = xp.matmul(monomials(y[:, :1], 1.0, terms).mT, found)
    return found + np.eye(terms, 1) * (first - at_site)


def _basis_for(rung: Rung, basis: LocalBasis | None, dim: int) -> tuple[LocalBasis, int]:
    """With no more polynomials than a smaller stencil carries, and the nodes that it takes."""
    carried = generic_degree(dim, rung.pivots + 1) - 1
    if basis is None or carried < basis.kernel.least_degree:
        return LocalBasis(Gaussian(0.0), throw=basis is None or basis.throw), rung.pivots
    return basis._replace(degree=basis.degree and min(basis.degree, carried)), rung.size


def interpolants_of(layout: SiteLayout, x: AnyArray, basis: LocalBasis | None) -> Interpolants:
    """For the nodes at x. Without a basis they are polynomials, which do not depend on ε."""
    if "ellipsoids" not in (notes := cache_for(layout)):
        notes["ellipsoids"] = _ellipsoids(layout)
    base, (centers, axes), size = layout.simplices.nodes, notes["ellipsoids"], layout.request.size
    xp, dim, stencils = namespace(x), base.shape[1], layout.nodes[layout.indices]
    ball, to_coefficients = _samples(dim, generic_degree(dim, size) + (dim < 3))
    fixed = offsets = base[stencils] - base[layout.nodes, None]
    if x is not base:  # The ellipsoids move with the first nodes of their stencils.
        offsets = x[stencils] - x[layout.nodes][:, None]
        moves = xp.matmul(_inverse(fixed[:, 1 : dim + 1]), offsets[:, 1 : dim + 1])
        centers, axes = xp.matmul(centers[:, None], moves)[:, 0], xp.matmul(axes, moves)

    parts, places = [], np.zeros(layout.count, int)
    for rung in layout.ladder:
        if len(rows := np.flatnonzero(layout.sizes == rung.size)) == 0:
            continue
        (own, used), metric = _basis_for(rung, basis, dim), layout.stars.metric[rows]
        points = xp.matmul(centers[rows][:, None] + xp.matmul(ball, axes[rows]), metric)
        nodes, moved = (
            namespace(z).matmul(z[rows, :used], metric).reshape(-1, dim) for z in (fixed, offsets)
        )
        apart = stencils_of(nodes, nodes[::used], np.arange(len(nodes)).reshape(-1, used), EPSILON)
        own = own.at(layout.nodes[rows], len(base))
        weights = own.weights([Identity()], apart, None if x is base else moved, points)[:, 0]
        places[rows] = sum(map(len, parts)) + np.arange(len(rows))
        parts.append(namespace(weights).pad(weights, ((0, 0), (0, 0), (0, size - used))))
    values, frames = namespace(parts).concatenate(parts)[places], _inverse(axes)
    return Interpolants(
        centers, frames, _completed(values, to_coefficients, offsets, centers, frames)
    )
