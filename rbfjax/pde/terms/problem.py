"""A checked boundary-value problem, before any scheme."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from ...domains.nodeset import NodeSet, as_node_set
from ...domains.orientation import require_outward
from ...geometry.neighbors import MAX_STENCIL_SIZE, Stencils, checked_size
from ...geometry.selection.search import Flags
from ...geometry.selection.supports import SelectionRule, StencilRequest
from ...geometry.unisolvence import polynomial_count
from ...kernels.anisotropy import is_anisotropic
from ...kernels.base import Kernel, as_kernel
from ...kernels.piecewise import Polyharmonic
from ...kernels.smooth import Gaussian
from ...operators.base import Operator
from ...operators.cartesian import Identity, Laplacian
from ...rbfqr.methods import Method
from ...runtime.arrays import AnyArray, ArrayLike, Input, detached, is_traced, on_host
from ...runtime.inputs import as_integer, as_moved
from ...runtime.sharding import DeviceLayout
from ...stencils.discretize import row_weights
from .base import Diffusion, Dirichlet, Neumann, Periodic, Sliding
from .data import components_in, may_be_nonzero, values_at
from .equation import ParsedEquation
from .parsing import parsed
from .parts import Parts, given_in, parts_by_field, with_groups


@dataclasses.dataclass(frozen=True)
class BoundaryValueProblem:
    """`domain` is the user's node set, and `node_set` has its groups with a condition as parts.

    `positions` are the node set's own array unless they have moved, and `normals` None. If it
    `evolves`, a derivative in time is to be added.
    """

    domain: NodeSet
    node_set: NodeSet
    equation: ParsedEquation
    parts: list[Parts]
    positions: Input
    normals: Input
    evolves: bool = False

    @staticmethod
    def of(
        node_set: NodeSet,
        equation: Input,
        conditions: Input,
        positions: Input,
        normals: Input,
        *data: Input,
    ) -> "BoundaryValueProblem":
        """Further `data`, such as the source, may tell the number of fields."""
        named = with_groups(as_node_set(node_set), conditions)
        x = as_moved("positions", positions, named.nodes)
        given = dict(enumerate((conditions, *data)))
        fields = parsed(equation, x.shape[1], lambda: components_in(given, named.nodes))
        if fields.fields > 1 and named.surface:
            raise ValueError(
                "`equation` is a system, which needs a domain. On a surface solve one equation."
            )
        if normals is not None and fields.continuum:
            raise ValueError("A traction's normals follow `positions`. Leave `normals` out.")
        parts = parts_by_field(conditions, named, fields)
        outward = None if normals is None else as_moved("normals", normals, named.normals)
        problem = BoundaryValueProblem(node_set, named, fields, parts, x, outward)
        known = named.normals if outward is None else on_host(detached(outward))
        is_made = outward is None and (node_set._mesh or node_set._filling)
        if not (is_made or is_traced(known)):
            used = ~problem.all_given & node_set.on_boundary
            require_outward(named.nodes, node_set.on_boundary, known, used)
        return problem

    @property
    def given(self) -> Flags:
        """Of shape (loaded fields, n): where each has a Dirichlet value."""
        return np.array([given_in(parts, len(self.positions)) for parts in self.parts])

    @property
    def all_given(self) -> Flags:
        """The nodes where every field has one."""
        return np.asarray(self.given.all(axis=0))

    @property
    def periodic(self) -> tuple[tuple[str, str], ...]:
        """Each pair of joined parts, once."""
        conditions = {name: part.condition for name, part in self.parts[0].items()}
        pairs = ((k, c.other) for k, c in conditions.items() if isinstance(c, Periodic))
        return tuple(pair for pair in pairs if pair[0] < pair[1])

    @property
    def is_diffusion(self) -> bool:
        """One equation, with second derivatives alone."""
        equation = self.equation
        return equation.fields == 1 and not (equation.has_order(0) or equation.has_order(1))

    def plain(self) -> "BoundaryValueProblem":
        """Laplace's equation with the same kinds of condition, in which nothing is traced."""
        conditions = {
            name: (Dirichlet if part.is_dirichlet else Neumann)(0.0)
            for name, part in self.parts[0].items()
        }
        conditions |= {k: Periodic(other) for p in self.periodic for k, other in (p, p[::-1])}
        equation = Diffusion(1.0) if self.node_set.surface else Laplacian()
        return BoundaryValueProblem.of(self.domain, equation, conditions, None, None)

    def has_nullspace(self, field: int) -> bool:
        """Whether nothing fixes a constant in this field."""
        for part in self.parts[field].values():
            rows = np.flatnonzero(part.governed)
            if len(rows) and (
                isinstance(part.condition, Dirichlet | Sliding)
                or may_be_nonzero(part.robin(self.positions, rows)[0])
            ):
                return False
        return not self.reacts_to(field)

    def reacts_to(self, field: int) -> bool:
        """Whether some term may be in that field's value itself."""
        if self.evolves or any(term.has_order(0) for term in self.equation.nonlinear):
            return True
        factors = (e.factor for e in self.equation.entries if e.column == field and e.has_order(0))
        free = np.flatnonzero(~self.all_given)
        return any(
            isinstance(c, Mapping)
            or may_be_nonzero(values_at("coefficient", c, self.positions, free))
            for c in factors
        )

    def require_unique(self, mean: ArrayLike | None) -> bool:
        """For the fields that are no solid's or flow's. Returns whether `mean` must fix u."""
        scalars = range(self.equation.vector(self.positions.shape[1]), self.equation.loaded)
        floating = [field for field in scalars if self.has_nullspace(field)]
        if floating and self.equation.loaded > 1:
            raise ValueError(
                f"`conditions` fix component {floating[0]} only up to a constant. Give it a "
                "Dirichlet value somewhere."
            )
        if bool(floating) == (mean is None):
            raise ValueError(
                "This is a pure Neumann problem, so u is fixed only up to a constant. "
                "Pass `mean`, or make one part Dirichlet."
                if floating
                else "`mean` is for pure Neumann problems, and this one is unique without it. "
                "Leave it out."
            )
        return bool(floating)


def kernel_for_rows(kernel: Kernel, count: int, rows: np.ndarray) -> Kernel:
    """An `eps` with an entry for each node, restricted to the nodes that have a stencil."""
    per_node = isinstance(kernel, Kernel) and np.shape(kernel.eps)[:1] == (count,)
    return kernel.with_eps(kernel.eps[rows]) if per_node else kernel


class LocalBasis(NamedTuple):
    """The arguments of `discretize` that choose the local interpolants, and their devices."""

    kernel: Kernel
    degree: int | None = None
    method: Method = None
    mesh: Mesh | None = None
    throw: bool = True

    @staticmethod
    def flat(request: StencilRequest) -> "LocalBasis":
        """One without an ε, for the same stencils."""
        spline = LocalBasis(Polyharmonic(3), max(request.degree, 1))
        return spline if request.spline else LocalBasis(Gaussian(0.0))

    def at(self, centers: np.ndarray, count: int) -> "LocalBasis":
        """For stencils round some of `count` nodes."""
        return self._replace(kernel=kernel_for_rows(self.kernel, count, centers))

    def request(self, node_set: NodeSet, size: int, defaults: dict[int, int]) -> StencilRequest:
        """For stencils of that size, or of the default for the dimension."""
        count, dim = len(node_set.nodes), node_set.nodes.shape[1] - node_set.surface
        kernel = self.kernel.with_eps(1.0) if is_anisotropic(self.kernel) else self.kernel
        kernel = as_kernel(kernel, dim, np.size(getattr(kernel, "eps", 1)))
        degree = (
            kernel.least_degree if self.degree is None else as_integer("degree", self.degree, -1)
        )
        spline = bool(kernel.smoothness < np.inf)
        if size is not None:
            return StencilRequest(checked_size(size, count), degree, SelectionRule.NEAREST, spline)
        # With fewer than twice as many nodes as polynomials, weights near a boundary grow large.
        size = max(defaults[dim], 2 * polynomial_count(dim, max(degree, 0)) + 2)
        return StencilRequest(
            min(size, count, MAX_STENCIL_SIZE), degree, SelectionRule.STABLE, spline
        )

    def weights(
        self, ops: Sequence[Operator], stencils: Stencils, moved: Input, points: AnyArray
    ) -> Any:
        """Of shape (stencils, ops, points, size). The stencils' nodes may have `moved`."""
        if moved is not None:
            stencils = eqx.tree_at(lambda s: (s.nodes, s.points), stencils, (moved, points[:, 0]))
        split = DeviceLayout.of(self.mesh, len(points))
        arguments = tuple(ops), stencils, self.kernel, self.degree, self.method
        # Derivatives share one program. Values alone need none of its work.
        derivatives = not all(isinstance(op, Identity) for op in ops)
        weights = row_weights(
            *arguments, layout=split, points=points, any_operator=derivatives, throw=self.throw
        )
        return split.whole(weights) if split else weights


class Options(NamedTuple):
    size: Input = None
    oversample: Input = None
    solver: Input = None
    mean: Input = None
