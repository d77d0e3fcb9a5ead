"""Which polynomials a set of nodes tells apart."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..expansions.monomials import taylor_exponents
from ..linalg import dense_lu
from ..runtime.arrays import AnyArray, HostNodes, namespace

Offsets = Float[np.ndarray, "m n dim"]

# Nodes this close to a curve or surface, relative to their extent, count as lying on it.
_THIN = 1e-3
# Nodes are thin if the last monomial across them is below this, next to that along them.
_THINNEST = 1e-7
# Rounding in the coordinates moves the monomials by up to about so many times its own size.
ROUNDING_MARGIN = 30
# Nodes carry a monomial if it is this independent of the others, next to the usual 3^−degree.
_CARRIED = 1e-3
# The square of a smaller singular value is lost in a kernel matrix.
_NEARLY_DEPENDENT = 3e-6
# A QR updates its residuals after so many pivots. Until then it finds their squares by subtraction,
# which says nothing below this share of them.
_PANEL, _RESOLVED = 8, 1e-14


def polynomial_count(dim: int, degree: int) -> int:
    return math.comb(degree + dim, dim)


def polynomial_counts(dim: int, degree: int) -> Int[np.ndarray, " degree+1"]:
    """`polynomial_count` for each degree up to this one."""
    return np.array([polynomial_count(dim, k) for k in range(degree + 1)])


def generic_degree(dim: int, n: int) -> int:
    """The least degree with at least n polynomials: what scattered nodes need."""
    degree = 0
    while polynomial_count(dim, degree) < n:
        degree += 1
    return degree


def grid_degree(dim: int, n: int) -> int:
    """What a square grid of n nodes needs."""
    return math.ceil(dim * (n ** (1 / dim) - 1) - 1e-9)


def usual_degree(dim: int, n: int) -> int:
    """What nodes get whose positions are not known: a grid's, with room for a stretched one."""
    return grid_degree(dim, n) + (7 if dim == 2 else 2)


def comfortable_size(dim: int, degree: int) -> int:
    """Halfway between the polynomials of this degree and the next: nodes then rarely lie near a
    curve on which a flat kernel's weights blow up."""
    return (polynomial_count(dim, degree) + polynomial_count(dim, degree + 1)) // 2


def vandermonde(x: Float[AnyArray, "*m n dim"], degree: int) -> Float[Any, "*m n terms"]:
    """The monomials up to that degree, in the order of `taylor_exponents`."""
    xp = namespace(x)
    powers = [xp.ones(x.shape[::-1])]
    for _ in range(degree):
        powers.append(powers[-1] * x.T)
    table, exponents = xp.stack(powers), taylor_exponents(x.shape[-1], degree)
    return xp.asarray(math.prod(table[each, axis] for axis, each in enumerate(exponents.T))).T


def interpolation_degree(nodes: HostNodes) -> int:
    """The least degree of polynomials that take any values at the nodes.

    Block Arnoldi on the coordinates keeps the rank decisions well scaled at every degree.
    """
    n, dim = nodes.shape
    if dim == 1:
        return n - 1
    x = nodes - nodes.mean(axis=0)
    x = x / max(abs(x).max(), 1e-300)
    basis = np.full((n, n), n**-0.5)
    start, stop, degree = 0, 1, 0
    while stop < n:
        block = (x[:, :, None] * basis[:, None, start:stop]).reshape(n, -1)
        for _ in range(2):
            block -= basis[:, :stop] @ (basis[:, :stop].T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        degree += 1
        most = min(n - stop, polynomial_count(dim - 1, degree))
        rank = int(np.clip(np.sum(sizes > _THIN), 1, most))
        basis[:, stop : stop + rank] = directions[:, :rank]
        start, stop = stop, stop + rank
    return degree


def needed_degree(nodes: HostNodes) -> int:
    """The degree to which an expansion must be explicit on these nodes, for εR up to 2.

    On stretched nodes the last independent polynomials are small, and what is left to the tail
    must be smaller still.
    """
    degree = interpolation_degree(nodes)
    widths = np.linalg.svd(nodes - nodes.mean(axis=0), compute_uv=False)
    if degree == 0:
        return degree
    aspect = widths[widths > 1e-8 * widths[0]][-1] / widths[0]
    excess = -1.2 * degree * np.log(aspect) - np.log(1e3)
    while excess > 0:
        degree += 4
        excess -= 4 * np.log(degree / 8)
    return degree


def _aspect_squared(x: Float[AnyArray, "*m n dim"]) -> Float[AnyArray, "*m"]:
    """The last over the first pivot of a pivoted Cholesky factorisation of the covariance."""
    xp, centered = namespace(x), x - x.mean(axis=-2, keepdims=True)
    rest, pivots = centered.mT @ centered, []
    for _ in range(x.shape[-1]):
        diagonal = rest.diagonal(axis1=-2, axis2=-1)
        column = xp.take_along_axis(rest, diagonal.argmax(axis=-1)[..., None, None], axis=-1)
        pivots.append(xp.maximum(diagonal.max(axis=-1), 1e-300))
        rest = rest - column * (column.mT / pivots[-1][..., None, None])
    return pivots[-1] / pivots[0]


def independence(x: Float[AnyArray, "*m n dim"]) -> Float[AnyArray, "*m"]:
    """How far the first n monomials are from dependent on n nodes in the unit ball: the least
    pivot of their LU. It is 0 for thin nodes, and of the size of the rounding on a lattice."""
    n, dim = x.shape[-2:]
    top = generic_degree(dim, n)
    thick = _aspect_squared(x) >= _THINNEST ** (2 / max(top, 1))
    return thick * dense_lu.pivot_sizes(vandermonde(x, top)[..., :n]).min(axis=-1)


def dependence(
    x: Offsets, top: int, rounding: Float[np.ndarray, " m"]
) -> tuple[Bool[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """Whether the monomials up to degree `top`, or those below it, lack full rank on each set of
    nodes in the unit ball: to rounding, as on a lattice; and nearly, when flat weights are huge."""
    exact, near = np.zeros((2, len(x)), bool)
    monomials = vandermonde(x, top)
    for matrix in (monomials[..., : polynomial_count(x.shape[2], top - 1)], monomials.mT):
        triangle: Any = np.linalg.qr(matrix, mode="r")
        pivots = abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1)
        rows = np.flatnonzero(pivots < 100 * _NEARLY_DEPENDENT)
        values = np.linalg.svd(triangle[rows], compute_uv=False)
        zero = values <= ROUNDING_MARGIN * rounding[rows, None]
        exact[rows] |= zero.any(axis=1)
        near[rows] |= (~zero & (values < _NEARLY_DEPENDENT)).any(axis=1)
    return exact, near


def _made_round(x: Offsets) -> Offsets:
    """An affine image in the unit ball that is as wide in every direction."""
    x = x - x.mean(axis=1, keepdims=True)
    squares, axes = np.linalg.eigh(x.mT @ x)
    x = x @ (axes / np.sqrt(np.maximum(squares, 1e-10 * squares[:, -1:]))[:, None])
    return x / np.linalg.norm(x, axis=2).max(axis=1)[:, None, None]


def carry(x: Offsets, degree: int, margin: float = _CARRIED) -> Bool[np.ndarray, " m"]:
    """Whether no polynomial of that degree vanishes, or nearly so, on each set of nodes."""
    if degree < 1:
        return np.ones(len(x), bool)
    triangle: Any = np.linalg.qr(vandermonde(_made_round(x), degree), mode="r")
    return abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1) > margin / 3**degree


def independent_first(
    x: Offsets, size: int, degree: int, kept: Int[np.ndarray, " m"], usable: Bool[np.ndarray, "m n"]
) -> Int[np.ndarray, "m n"]:
    """An order of the nodes whose first `size` are near the origin and tell polynomials apart.

    This is a pivoted QR of the monomials, with node j weighted by |x_j|^−degree.
    The first `kept` nodes stay, and so does the given order among the chosen and among the rest.
    """
    distances, rows = np.linalg.norm(x, axis=2), np.arange(len(x))
    radius = distances[:, :size].max(axis=1, keepdims=True)
    weights = usable / np.maximum(distances / radius, 0.2) ** degree
    residuals = vandermonde(x / radius[..., None], degree) * weights[..., None]
    residuals, chosen = np.ascontiguousarray(residuals), np.zeros(usable.shape, bool)
    noise = 1e-24 * np.einsum("mnt,mnt->mn", residuals, residuals)
    steps = np.arange(min(size, residuals.shape[2]))
    for panel in np.split(steps, steps[_PANEL::_PANEL]):
        squares = np.einsum("mnt,mnt->mn", residuals, residuals)
        least = np.maximum(noise, _RESOLVED * squares)
        directions = np.zeros((len(x), len(panel), residuals.shape[2]))
        shares = np.zeros((len(x), len(panel), residuals.shape[1]))
        for k, step in enumerate(panel):
            squares *= squares > least
            pivot = np.where(step < kept, step, np.where(chosen, -1, squares).argmax(axis=1))
            chosen[rows, pivot], own = True, residuals[rows, pivot, None]
            for _ in range(2):
                own -= own @ directions.mT @ directions
            length = np.linalg.norm(own, axis=2)
            directions[:, k] = own[:, 0] / np.where(squares[rows, pivot, None] > 0, length, np.inf)
            shares[:, k] = (residuals @ directions[:, k, :, None])[..., 0]
            squares -= shares[:, k] ** 2
        residuals -= shares.mT @ directions
    chosen |= np.cumsum(~chosen, axis=1) <= size - chosen.sum(axis=1, keepdims=True)
    return np.argsort(~chosen, axis=1, kind="stable")
