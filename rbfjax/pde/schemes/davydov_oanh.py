"""Discretisations of the Poisson equation on small supports: Davydov and Oanh (2011).

Each gives rows that approximate Δu at an interior node, and the matching average of f.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...domains.nodeset import NodeSet
from ...geometry.neighbors import Stencils, checked_size
from ...geometry.selection.balanced import balanced_supports
from ...geometry.selection.search import VisibleSearch
from ...kernels.base import Kernel, as_kernel
from ...operators.cartesian import Laplacian
from ...rbfqr.methods import Method
from ...runtime.arrays import Input, as_jax
from ...runtime.inputs import as_integer
from ...stencils.discretize import stencil_weights
from ...stencils.sparse import SparseOperator
from ..solvers.elimination import Elimination
from ..terms.data import Datum, values_at
from ..terms.problem import kernel_for_rows

Supports = Int[np.ndarray, "m size"]


class _Options(NamedTuple):
    node_set: NodeSet
    kernel: Kernel
    degree: int | None
    method: Method
    throw: bool

    def laplacian(self, supports: Supports, points: np.ndarray, hermite: int = 0) -> Array:
        """Weights of shape (m, points, size). The constant term is the default but for Hermite."""
        nodes, degree = self.node_set.nodes, self.degree
        if degree is None and not hermite:
            degree = max(self.kernel.least_degree, 0)
        arrays: Any = nodes, points[:, 0], supports.astype(np.int32), 0, self.node_set.precision
        options = self.kernel, degree, self.method
        weights = stencil_weights(
            (Laplacian(),),
            Stencils(*arrays),
            *options,
            points=points,
            hermite=hermite,
            throw=self.throw,
        )
        return jnp.asarray(weights[:, 0])

    def at_nodes(self, f: Datum, indices: np.ndarray) -> Array:
        return values_at("f", f, self.node_set.nodes, indices.ravel()).reshape(indices.shape)


@dataclasses.dataclass(frozen=True)
class SinglePoint:
    """The Laplacian at the centre, with a constant term: equation (22)."""

    def rows(self, options: _Options, supports: Supports, f: Datum) -> tuple[Array, Array]:
        centers = options.node_set.nodes[supports[:, :1]]
        return options.laplacian(supports, centers)[:, 0], options.at_nodes(f, supports[:, 0])


@dataclasses.dataclass(frozen=True)
class Multipoint:
    """The area-weighted mean of the Laplacian at the barycentres round the centre: equation (23).

    A function f is evaluated at the barycentres. An array is interpolated linearly, which reads
    its boundary values too.
    """

    def rows(self, options: _Options, supports: Supports, f: Datum) -> tuple[Array, Array]:
        ring = supports[:, 1:]
        triangles = np.stack([supports[:, :1] + 0 * ring, ring, np.roll(ring, -1, axis=1)], axis=-1)
        corners = options.node_set.nodes[triangles]
        a, b = corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0]
        areas = np.maximum(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], 0)
        shares, points = areas / areas.sum(axis=1, keepdims=True), corners.mean(axis=2)
        if callable(f):
            source = values_at("f", f, points.reshape(-1, 2), np.arange(ring.size)).reshape(
                ring.shape
            )
        else:
            source = options.at_nodes(f, triangles).mean(axis=-1)
        weights = jnp.sum(options.laplacian(supports, points) * shares[..., None], axis=1)
        return weights, jnp.sum(shares * source, axis=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compact:
    """Hermite stencils on `size` nearest nodes, which also use Δu = f at `hermite` neighbours.

    Boundary values of f are read too. The defaults suit scattered nodes in 2-D; on a square grid
    size=9, hermite=4 tends to the classical compact scheme. The weights of u vanish as ε → 0 if
    the stencil has too few nodes for its order: in 2-D exactness to degree p takes 2p + 2.
    """

    size: int = 10
    hermite: int = 5

    def __post_init__(self) -> None:
        as_integer("hermite", self.hermite, 1, as_integer("size", self.size, 2) - 1)

    def rows(self, options: _Options, supports: Supports, f: Datum) -> tuple[Array, Array]:
        size, centers = self.size, options.node_set.nodes[supports[:, :1]]
        near = supports[:, : self.hermite + 1]
        weights = options.laplacian(np.c_[supports, near[:, 1:]], centers, self.hermite)[:, 0]
        source = options.at_nodes(f, near)
        return weights[:, :size], source[:, 0] - jnp.sum(weights[:, size:] * source[:, 1:], axis=1)


PoissonScheme = SinglePoint | Multipoint | Compact


class SchemeProblem:
    """A Dirichlet problem with its supports, ready to be solved for many kernels."""

    def __init__(self, node_set: NodeSet, f: Datum, g: Datum, scheme: PoissonScheme):
        if not isinstance(scheme, PoissonScheme):
            raise TypeError(
                f"`scheme` is {scheme!r}. Pass rj.SinglePoint(), rj.Multipoint() or rj.Compact()."
            )
        self.node_set, self.f, self.scheme = node_set, f, scheme
        self.inner, outer = (np.flatnonzero(node_set.on_boundary == side) for side in (False, True))
        search = VisibleSearch(node_set)
        if isinstance(scheme, Compact):
            self.supports = search.visible(self.inner, checked_size(scheme.size, len(search.nodes)))
        else:
            self.supports = balanced_supports(search, self.inner)
        self.given = values_at("g", g, node_set.nodes, outer)

    def groups(self) -> list[tuple[np.ndarray, Supports]]:
        """The rows with supports of each size."""
        sizes = (self.supports >= 0).sum(axis=1)
        return [
            (np.flatnonzero(sizes == k), self.supports[sizes == k, :k]) for k in np.unique(sizes)
        ]

    def equations(
        self, kernel: Kernel, degree: int | None = None, method: Method = None, throw: bool = True
    ) -> tuple[SparseOperator, Float[Array, " interior"]]:
        count, dim = self.node_set.nodes.shape
        kernel = as_kernel(kernel_for_rows(kernel, count, self.inner), dim, len(self.inner))
        weights, rhs = jnp.zeros(self.supports.shape), jnp.zeros(len(self.inner))
        for rows, supports in self.groups():
            options = _Options(
                self.node_set, kernel.with_eps(kernel.eps[rows]), degree, method, throw
            )
            part, source = self.scheme.rows(options, supports, self.f)
            weights, rhs = weights.at[rows, : part.shape[1]].set(part), rhs.at[rows].set(source)
        indices = jnp.asarray(np.maximum(self.supports, 0), jnp.int32)
        return SparseOperator(weights, indices, count), rhs

    def solve(
        self,
        kernel: Kernel,
        degree: int | None = None,
        method: Method = None,
        solver: Input = None,
        throw: bool = True,
    ) -> Float[Array, " n"]:
        rows, rhs = self.equations(kernel, degree, method, throw)
        indices, known = np.maximum(self.supports, 0), self.node_set.on_boundary
        elimination = Elimination.of(
            rows.weights, indices, known, solver, throw=throw
        ).for_iteration(0, None)
        return as_jax(elimination.solve(rhs[:, None], self.given[:, None])[:, 0])
