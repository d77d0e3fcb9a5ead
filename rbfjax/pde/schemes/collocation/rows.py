"""The rows of collocation: source − div flux at a node, or the condition on its flux.

The fields share their stencils and ghosts. Entry c N + i of z is field c at point i of N.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....domains.nodeset import NodeSet
from ....geometry.selection.supports import SelectionRule, StencilRequest
from ....operators.base import Operator, Sum
from ....operators.cartesian import Laplacian, Partial
from ....operators.surface import LaplaceBeltrami, SurfaceGradient
from ....runtime.arrays import AnyArray, Input, namespace
from ....runtime.programs import numpy_or_jit
from ....runtime.threads import Places
from ...solvers.discretised import SparseRows
from ...terms.base import Diffusion
from ...terms.data import is_constant, values_everywhere
from ...terms.equation import Entry, constant
from ...terms.physics import (
    LEADING,
    Applied,
    Conduction,
    FieldJet,
    PointTerm,
    jacobians,
    summed_terms,
)
from ...terms.problem import BoundaryValueProblem, LocalBasis
from ...terms.survey import NodeSampler
from .layout import StencilLayout, layout_of


def site_weights(
    node_set: NodeSet, x: Input, ops: Sequence[Operator], layout: StencilLayout, basis: LocalBasis
) -> AnyArray:
    """Of shape (stencils, ops, sites, size), for the nodes at x."""
    moved = None if x is node_set.nodes else layout.ghosts.appended_to(x)
    return basis.at(layout.sites[:, 0], len(x)).weights(
        ops, layout.stencils, moved, x[layout.sites]
    )


def rows_of_field(layout: StencilLayout, given: np.ndarray) -> Places:
    """A field's rows of the layout. Where a given value has a ghost, the equation fixes that."""
    fixed, nodes, count = given[layout.row_nodes], layout.row_nodes, len(layout.sites)
    at_ghosts = np.searchsorted(nodes[:count], nodes[count:])
    seconds = np.where(fixed[count:], at_ghosts, np.arange(count, len(nodes)))
    return np.r_[np.flatnonzero(~fixed[:count]), seconds]


def _strong_form(
    terms: tuple[list[PointTerm], list[list[PointTerm]]], columns: Array, dim: int
) -> Array:
    """source − div flux, by the chain rule. The jet's extra values begin with ∇∇u, and the terms
    come with their derivatives along each axis."""
    (own, slopes), u = terms, FieldJet.of(columns, dim)
    second, found = u.extra[:, : dim**2].reshape(-1, dim, dim), summed_terms(own, u).value
    for k in range(dim):
        along = FieldJet(u.gradient[:, k], second[..., k], jnp.zeros_like(u.extra))
        found -= jax.jvp(summed_terms, (own, u), (slopes[k], along))[1].gradient[:, k]
    return found


@numpy_or_jit
def _applied(weights: AnyArray, indices: AnyArray, values: AnyArray) -> AnyArray:
    found = namespace(weights, values).einsum("moks,ms...->omk...", weights, values[indices])
    return found.reshape(len(found), -1, *values.shape[1:])


@numpy_or_jit
def _combined(weights: AnyArray, stencil: Any, site: Any, factors: Any, own: Any) -> AnyArray:
    """Σ_o factors[row, field, o] × the weights of operator o, which first is the `own` value."""
    xp = namespace(weights, factors)
    found = xp.einsum("rjo,ros->rjs", factors[..., 1:], weights[stencil, :, site])
    return (found + factors[..., :1] * own[:, None]).reshape(
        len(found), found.shape[1] * own.shape[1]
    )


class RowBuilder:
    """Each operator of the equation is applied by the stencils as it stands, and so are the first
    and second derivatives that `Diffusion` and the conditions need."""

    def __init__(
        self,
        problem: BoundaryValueProblem,
        layout: StencilLayout,
        request: StencilRequest,
        basis: LocalBasis,
    ):
        self.problem, self.layout, self.request, self.basis = problem, layout, request, basis
        self.x, self.dim = problem.positions, problem.positions.shape[1]
        entries = problem.equation.entries
        self.sample = NodeSampler(self.x, layout.row_nodes, layout.is_equation)
        self.diffusions = [entry for entry in entries if isinstance(entry.term, Diffusion)]
        self.conductions: list[Any] = [
            entry.at_points(self.sample, self.dim) for entry in self.diffusions
        ]
        # A stencil's weights are real, so a complex sum is taken apart.
        self.applied = [
            piece for entry in entries if isinstance(entry.term, Operator) for piece in _real(entry)
        ]
        self.is_isotropic = all(term.a.ndim == LEADING for term in self.conductions)
        axes, surface = np.eye(self.dim, dtype=int), problem.node_set.surface
        if surface and not self.is_isotropic:
            raise ValueError("`a` is a tensor, which does not work on a surface. Pass a scalar.")
        first = [
            SurfaceGradient(k) if surface else Partial(*axes[k].tolist()) for k in range(self.dim)
        ]
        self.first: list[Any] = first if self.diffusions or not layout.is_equation.all() else []
        second = [Partial(*(a + b).tolist()) for a in axes for b in axes]
        if self.is_isotropic:
            second = [LaplaceBeltrami() if surface else Laplacian()] * bool(self.diffusions)
        ops = [*self.first, *second, *(op for _, op, _ in self.applied)]
        self.second = len(second)
        self.weights = site_weights(problem.node_set, self.x, ops, layout, basis)

    def _slopes(self, entry: Entry, like: Conduction) -> list[Conduction]:
        """The derivatives of a material, which is not known at the ghosts."""
        (name, datum), layout, problem = entry.materials().popitem(), self.layout, self.problem
        if is_constant(datum, tensor=True):
            return [jax.tree.map(lambda a: 0 * a, like)] * self.dim
        weights, supports = self.weights[:, : self.dim], layout.selection.indices
        if len(layout.ghosts.owners):
            rule = (
                SelectionRule.INDEPENDENT
                if self.request.rule is SelectionRule.STABLE
                else self.request.rule
            )
            request, given = self.request._replace(rule=rule), problem.all_given
            inner = layout_of(problem.node_set, given, request, 1, None)
            at_sites, supports = inner._replace(sites=layout.sites), inner.selection.indices
            weights = site_weights(problem.node_set, self.x, self.first, at_sites, self.basis)
        values = values_everywhere(name, datum, self.x, tensor=True)
        slopes = entry.factor * _applied(weights, supports, values)
        return [
            Conduction(slope[layout.entries][None, None], entry.row, entry.column)
            for slope in slopes
        ]

    def _inside(self) -> AnyArray:
        """The factors of the value, ∇u, ∇∇u and the applied operators: (rows, i, j, jet)."""
        dim, fields = self.dim, self.problem.equation.fields
        applied = [
            Applied(
                self.sample("coefficient", e.factor, material=False) * constant(c),
                dim**2 + k,
                e.row,
                e.column,
            )
            for k, (c, _, e) in enumerate(self.applied)
        ]
        by_term = [*map(self._slopes, self.diffusions, self.conductions)]
        fixed = jax.tree.map(lambda c: 0 * c, applied)
        slopes = [[*(each[k] for each in by_term), *fixed] for k in range(dim)]
        terms, jet = [*self.conductions, *applied], 1 + dim + dim**2 + len(applied)
        return jacobians(_strong_form, (terms, slopes), (fields, jet), dim)[0, 0]

    def _outside(self, field: int, nodes: Places, second: Any) -> AnyArray:
        """The factors of the value and of ∇u in a u + b ∂u/∂n, and 0 at other nodes."""
        problem, places, parts = self.problem, np.full(len(self.x), -1), [np.zeros((1, 2))]
        for part in (part for part in problem.parts[field].values() if not part.is_dirichlet):
            own = np.flatnonzero(part.governed)
            places[own] = sum(map(len, parts)) - 1 + np.arange(len(own))
            pair = part.robin(self.x, own)
            parts.insert(-1, namespace(pair).stack(pair, axis=1))
        a, b = namespace(parts).concatenate(parts)[places[nodes]].T
        normals = (problem.node_set.normals if problem.normals is None else problem.normals)[nodes]
        xp = namespace(a, normals, second)
        tensors = (term for term in self.conductions if term.a.ndim > LEADING)
        if problem.normals is None and any(t.row == t.column == field for t in tensors):
            flux = (second.reshape(-1, self.dim, self.dim) * normals[:, None]).sum(axis=2)
            across = (flux * normals).sum(axis=1, keepdims=True)
            normals = flux / xp.where(across == 0, 1, across)
        return xp.concatenate([a[:, None], b[:, None] * normals], axis=1)

    def _rows_of(self, field: int, inside: Any) -> SparseRows:
        layout, dim, (_, fields, _, jet) = self.layout, self.dim, inside.shape
        rows = rows_of_field(layout, self.problem.given[field])
        nodes, holds, indices = (
            layout.row_nodes[rows],
            layout.is_equation[rows],
            layout.indices[rows],
        )
        seconds = 1 + dim + np.arange(dim**2)
        used = np.r_[: 1 + len(self.first), seconds[: self.second], seconds[-1] + 1 : jet]
        own = inside[rows if len(inside) > 1 else slice(None), field]
        factors = own[..., used] * holds[:, None, None]
        if not holds.all():
            outside = self._outside(field, nodes, own[:, field, seconds]) * ~holds[:, None]
            outside = namespace(outside).pad(outside, ((0, 0), (0, len(used) - 1 - dim)))
            factors = factors + np.eye(fields)[field, :, None] * outside[:, None]
        # A short stencil repeats its centre, of which only the first counts.
        seen = (indices == nodes[:, None]).cumsum(axis=1, dtype=np.int16) > 0
        stencil, site = np.divmod(layout.entries[rows], layout.sites.shape[1])
        weights = _combined(self.weights, stencil, site, factors, np.diff(seen, prepend=False))
        points = len(self.x) + len(layout.ghosts.owners)
        return SparseRows(weights, np.hstack([indices + j * points for j in range(fields)]))

    def rows(self) -> SparseRows:
        inside = self._inside()
        first, *others = (self._rows_of(field, inside) for field in range(inside.shape[1]))
        pairs = zip(first, *others, strict=True)
        return SparseRows(*(namespace(x).concatenate(x) for x in pairs)) if others else first


def _real(entry: Entry) -> list[tuple[Any, Operator, Entry]]:
    """Real operators, and the numbers with which they add up to the entry's."""
    op: Any = entry.term
    if isinstance(op, Sum) and np.iscomplexobj(op.coefficients):
        return [(c, derivative, entry) for c, derivative in op.terms()]
    return [(1.0, op, entry)]
